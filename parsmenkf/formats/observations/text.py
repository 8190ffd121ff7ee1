"""Text files in any usual encoding, gzipped or not."""

import codecs
import gzip
import io
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TextIO

from parsmenkf.errors import InputError

LONGEST_LINE = 100_000  # characters
_BLOCK = 1 << 20
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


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
        raise InputError(f"{path} is damaged or cut short ({cause}). Fetch or save it again.") from None
    except OSError as cause:
        raise InputError(f"{path} cannot be read: {cause.strerror or cause}.") from None


@contextmanager
def open_text(path: Path) -> Iterator[TextIO]:
    """Open a file whose lines then end in '\\n'. Bytes that are not UTF-8 are read as Windows-1252."""
    with open_bytes(path) as file:
        start = file.peek(4)[:4]
        wide = next((name for mark, name in _MARKS.items() if start.startswith(mark)), None)
        with io.TextIOWrapper(file, wide or "utf-8-sig", "strict" if wide else "parsmenkf.windows") as text:
            yield text


def text_blocks(file: TextIO, path: Path) -> Iterator[str]:
    """Yield the text about a megabyte at a time. A block ends with a line, unless that is over the limit."""
    count = 0
    while block := file.read(_BLOCK):
        block += file.readline(LONGEST_LINE + 1)
        if "\0" in block:
            line = count + block.count("\n", 0, block.index("\0")) + 1
            raise InputError(
                f"{path}, line {line} holds binary data, so the file is damaged or is no table. "
                "Give a text table, an ASCII obs_seq file or NetCDF."
            )
        count += block.count("\n")
        # Files joined by `cat` keep their byte-order marks, and DOS ends a file with Ctrl-Z.
        yield block.replace("\ufeff", "").removesuffix("\x1a")


def line_blocks(file: TextIO, path: Path) -> Iterator[list[str]]:
    """Yield all the lines, without their ends, a block at a time."""
    count = 0
    for block in text_blocks(file, path):
        lines = block.removesuffix("\n").split("\n")
        if max(map(len, lines)) > LONGEST_LINE:
            line = count + next(n for n, text in enumerate(lines, 1) if len(text) > LONGEST_LINE)
            raise InputError(
                f"{path}, line {line} is longer than the limit of {LONGEST_LINE:,} characters. "
                "Check that the file is a table with one observation a line."
            )
        count += len(lines)
        yield lines
