"""How a job speaks. The command line prints what the root rank says; this base class stays silent."""

from collections.abc import Callable

Warn = Callable[[str], None]  # takes a warning, as Listener.warn does


def ignore(warning: str) -> None:
    """The `Warn` of a caller that wants none."""


class Listener:
    def note(self, text: str) -> None:
        """Tell the user something."""

    def warn(self, text: str) -> None:
        """Tell the user of a likely problem and its remedy."""

    def progress(self, done: int, total: int, detail: str = "") -> None:
        """Report finished cycles. Call it once before the first, to start the clock."""


class Recorder(Listener):
    """Keeps the warnings in `texts`, and passes them and the notes on to another listener, if given one."""

    def __init__(self, listener: Listener | None = None) -> None:
        self.texts: list[str] = []
        self._listener = listener or Listener()

    def note(self, text: str) -> None:
        self._listener.note(text)

    def warn(self, text: str) -> None:
        self.texts.append(text)
        self._listener.warn(text)
