"""The failures that the program explains in a message instead of a traceback."""

from collections.abc import Iterable
from difflib import get_close_matches


class InputError(ValueError):
    """Bad input or settings. The message gives the place, the cause and the fix. Exit status 2."""


class RunError(RuntimeError):
    """The input was acceptable but the run cannot go on, as when a model blows up. Exit status 1."""


class Stopped(Exception):
    """The job stopped on request, and left a checkpoint to resume from. Exit status 75."""


def suggest(word: str, known: Iterable[str]) -> str:
    """Return the sentence that follows a complaint about an unknown name."""
    names = list(known)
    close = get_close_matches(word, names, n=1)
    return f"Did you mean {close[0]!r}?" if close else f"Choose from: {', '.join(names)}."
