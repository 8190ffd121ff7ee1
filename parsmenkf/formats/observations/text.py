"""Text files in any usual encoding, gzipped or not, and the part of one that a rank reads."""

import codecs
import gzip
import io
import re
import sys
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TextIO

import numpy as np

from parsmenkf.errors import InputError
from parsmenkf.formats.observations.reading import FileTeam

LONGEST_LINE = 100_000  # characters
END = sys.maxsize  # a line beyond any file's last
_BLOCK = 1 << 17
_HEAD_LINES, _HEAD_SIZE = 2000, 10**6
_LINE_END = re.compile(rb"\n|\r(?=[^\n])")
_MARKS = {  # each encoding, and the type of its units
    codecs.BOM_UTF32_LE: ("utf-32-le", "<u4"),
    codecs.BOM_UTF32_BE: ("utf-32-be", ">u4"),
    codecs.BOM_UTF16_LE: ("utf-16-le", "<u2"),
    codecs.BOM_UTF16_BE: ("utf-16-be", ">u2"),
    b"": ("utf-8", "u1"),
}


@dataclass(frozen=True)
class Part:
    """A file's lines from `first` up to `stop`, counted from 1. The line `line` starts at byte `offset`."""

    path: Path
    first: int = 1
    stop: int = END
    line: int = 1
    offset: int = 0


def _as_windows(error: Any) -> tuple[str, int]:
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("parsmenkf.windows", _as_windows)


@contextmanager
def open_bytes(path: Path) -> Iterator[Any]:
    try:
        if not path.is_file():
            cause = "is a folder or a pipe, not a file" if path.exists() else "does not exist"
            raise InputError(f"{path} {cause}. Give the path of an observation file.")
        with path.open("rb") as file:
            yield gzip.GzipFile(fileobj=file) if file.peek(2)[:2] == b"\x1f\x8b" else file
    except (EOFError, UnicodeError, zlib.error, gzip.BadGzipFile) as cause:
        reason = getattr(cause, "reason", cause)
        raise InputError(f"{path} is damaged or cut short ({reason}). Fetch or save it again.") from None
    except OSError as cause:
        raise InputError(f"{path} cannot be read: {cause.strerror or cause}.") from None


def first_bytes(path: Path) -> bytes:
    with open_bytes(path) as file:
        return bytes(file.read(256))


def _encoding(file: Any) -> tuple[str, str]:
    return next(found for mark, found in _MARKS.items() if file.peek(4).startswith(mark))


@contextmanager
def open_text(path: Path, offset: int = 0) -> Iterator[TextIO]:
    """Open a file whose lines then end in '\\n'. Bytes that are not UTF-8 are read as Windows-1252."""
    with open_bytes(path) as file:
        encoding = _encoding(file)[0]
        file.seek(offset)
        with io.TextIOWrapper(
            file, encoding, "parsmenkf.windows" if encoding == "utf-8" else "strict"
        ) as text:
            yield text


def own_part(path: Path, ranks: FileTeam, boundary: re.Pattern[bytes] = _LINE_END) -> Part:
    """Return this rank's share of a file by size. It starts where `boundary`, which ends a line, ends.

    Ranks skip to their shares, which in a gzipped file means that each unpacks what comes before.
    """
    if ranks.size == 1:
        return Part(path)
    with open_bytes(path) as file:
        unit = np.dtype(_encoding(file)[1])

        def read(count: int) -> bytes:
            """Return a byte for each unit, so that the ends of lines look alike in all encodings."""
            data = file.read(count)
            units = np.frombuffer(data, unit, len(data) // unit.itemsize)
            return bytes(data) if unit.itemsize == 1 else units.clip(0, 255).astype(np.uint8).tobytes()

        size = file.seek(0, io.SEEK_END)
        at = file.seek(size * ranks.rank // ranks.size // unit.itemsize * unit.itemsize)
        found = boundary.search(read(4 * LONGEST_LINE))
        starts = [*ranks.share(at + found.end() * unit.itemsize if found else size), size]
        start, end = min(starts[ranks.rank :]) if ranks.rank else 0, min(starts[ranks.rank + 1 :])
        lines, last = 0, b""
        for at in range(file.seek(start), end, 2**18):
            data = last + read(min(2**18, end - at))
            lines += data.count(b"\n", len(last))
            if b"\r" in data:
                lines += data.count(b"\r", len(last)) - data.count(b"\r\n")
            last = data[-1:]
    first = 1 + sum(ranks.share(lines)[: ranks.rank])
    return Part(path, first if start < size else END, first + lines if end < size else END, first, start)


def _after(block: str, lines: int) -> int:
    """Return where the text after so many lines starts."""
    pieces = block.split("\n", max(lines, 0))
    return len(block) - len(pieces[-1]) * (len(pieces) > lines)


def text_blocks(part: Part) -> Iterator[str]:
    """Yield the text a block at a time. A block ends with a line, unless that is over the limit.

    Here and above, all that precedes a fault is yielded first, so that the earliest fault is the one named.
    """
    line = part.line
    with open_text(part.path, part.offset) as file:
        while max(line, part.first) < part.stop and (block := file.read(_BLOCK)):
            block += file.readline(LONGEST_LINE + 1)
            start, line = line, line + block.count("\n")
            if start < part.first or line >= part.stop:
                block = block[_after(block, part.first - start) : _after(block, part.stop - start)]
            sound, damaged, _ = block.partition("\0")
            # Files joined by `cat` keep their byte-order marks, and DOS ends a file with Ctrl-Z.
            sound = (sound[: sound.rfind("\n") + 1] if damaged else sound).replace("\ufeff", "")
            if sound:
                yield sound.removesuffix("\x1a")
            if damaged:
                line = max(start, part.first) + sound.count("\n")
                raise InputError(
                    f"{part.path}, line {line} holds binary data, so the file is damaged or is no table. "
                    "Give a text table, an ASCII obs_seq file or NetCDF."
                )


def line_blocks(part: Part) -> Iterator[list[str]]:
    """Yield all the lines, without their ends, a block at a time."""
    line = part.first
    for block in text_blocks(part):
        lines = block.removesuffix("\n").split("\n")
        if max(map(len, lines)) > LONGEST_LINE:
            sound = next(n for n, text in enumerate(lines) if len(text) > LONGEST_LINE)
            yield from [lines[:sound]] if sound else []
            raise InputError(
                f"{part.path}, line {line + sound} is longer than the limit of {LONGEST_LINE:,} characters. "
                "Check that the file is a table with one observation a line."
            )
        line += len(lines)
        yield lines


def first_lines(path: Path) -> list[str]:
    """Return the lines among which a header is looked for."""
    head: list[str] = []
    for lines in line_blocks(Part(path, stop=_HEAD_LINES)):
        head += lines
        if sum(map(len, head)) > _HEAD_SIZE:
            break
    return head
