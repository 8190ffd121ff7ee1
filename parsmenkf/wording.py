"""Pieces of sentences that messages and reports share."""

import os
import re
import shlex
import shutil
import sys
from pathlib import Path

_WRAPPER = "PARSMENKF_WRAPPER"  # launch/run's name for itself: its user has activated no environment


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def plain(name: str) -> str:
    """Drop what spellings of one name differ in: letter case, spaces and punctuation."""
    return re.sub(r"[\W_]", "", name.lower())


def command_line(*words: str | Path) -> str:
    """Return a command to suggest, which starts the program in the way that the user started it."""
    dashed = [f"./{word}" if isinstance(word, Path) and str(word)[0] == "-" else str(word) for word in words]
    return shlex.join([*_program(), *dashed])


def _program() -> list[str]:
    if wrapper := os.environ.get(_WRAPPER):
        return [wrapper]
    if Path(sys.argv[0]).name == "parsmenkf":
        return [_shortest(sys.argv[0])]
    return [_shortest(sys.executable), "-m", "parsmenkf"]


def _shortest(program: str) -> str:
    name = Path(program).name
    found = shutil.which(name)
    return name if found and os.path.abspath(found) == os.path.abspath(program) else program
