"""Pieces of sentences that messages and reports share."""

import os
import re
import shlex
import shutil
import sys
from collections.abc import Iterable
from pathlib import Path

_WRAPPER = "PARSMENKF_WRAPPER"  # launch/run's name for itself: its user has activated no environment


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def plain(name: str) -> str:
    """Drop what spellings of one name differ in: letter case, spaces and punctuation."""
    return re.sub(r"[\W_]", "", name.lower())


def listed(words: Iterable[str], last: str = "and", most: int | None = None) -> str:
    """Return "a, b and c". Words beyond the `most` are only counted."""
    items = list(words)
    if most is not None and len(items) > most + 1:
        items[most:] = [f"{len(items) - most:,} more"]
    return f" {last} ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))


def near(word: str, names: Iterable[str]) -> list[str]:
    """Return the names that a word is most likely a slip for, or none."""
    costs = {name: cost for name in names if name != word and (cost := _cost(word, name)) is not None}
    least = min(costs.values(), default=0)
    return [name for name, cost in costs.items() if cost == least]


def _cost(word: str, name: str) -> int | None:
    """From the nearest: other case or punctuation, one or two wrong keys, a name cut short or drawn out."""
    short, long = sorted((plain(word), plain(name)), key=len)
    extra = len(long) - len(short)
    if not short:
        return None
    if extra <= 2:
        # Short names such as sst and ssh differ by one letter and mean different things.
        same_letters = set(short) == set(long)
        if (slips := _slips(short, long)) <= (2 if len(long) >= 7 else len(long) >= 4 or same_letters):
            return slips
    few, many = sorted((set(re.findall(r"[^\W_]+", text.lower())) for text in (word, name)), key=len)
    return 3 if len(short) >= 3 and (long.startswith(short) or few <= many) else None


def _slips(one: str, other: str) -> int:
    """Count the letters to add, drop, change or swap with their neighbour."""
    rows = [list(range(len(other) + 1))]
    for i, letter in enumerate(one, 1):
        row = [i]
        for j, theirs in enumerate(other, 1):
            row.append(min(rows[-1][j] + 1, row[-1] + 1, rows[-1][j - 1] + (letter != theirs)))
            if i > 1 and j > 1 and (letter, theirs) == (other[j - 2], one[i - 2]):
                row[j] = min(row[j], rows[-2][j - 2] + 1)
        rows = [rows[-1], row]
    return rows[-1][-1]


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
