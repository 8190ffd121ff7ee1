"""The failures that the program explains in a message instead of a traceback."""

from collections.abc import Iterable

from parsmenkf.wording import listed, near

_MOST_CHOICES = 60


class InputError(ValueError):
    """Bad input or settings. The message gives the place, the cause and the fix. Exit status 2."""


class RunError(RuntimeError):
    """The input was acceptable but the run cannot go on, as when a model blows up. Exit status 1."""


class Stopped(Exception):
    """The job stopped on request, and left a checkpoint to resume from. Exit status 75."""


def suggest(word: str, known: Iterable[str], otherwise: str = "") -> str:
    """Return the sentence that follows a complaint about an unknown name.

    It offers the names that are near. If none is, it is `otherwise`, or else a list of the choices.
    """
    names = list(dict.fromkeys(known))
    if close := near(word, names)[:3]:
        return f"Did you mean {listed(map(repr, close), 'or')}?"
    if otherwise or not names:
        return otherwise or "There is none to choose from."
    more = len(names) - _MOST_CHOICES
    return f"Choose from: {', '.join(names[:_MOST_CHOICES])}{f' and {more} more' * (more > 0)}."
