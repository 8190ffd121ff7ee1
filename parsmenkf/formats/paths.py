"""From the names and patterns that users type to files."""

import glob
import os
import re
from collections.abc import Iterable
from pathlib import Path

from parsmenkf.errors import InputError


def natural_order(path: Path | str) -> list[tuple[str, int]]:
    """A sort key under which mem2 comes before mem10."""
    return [(text, int(digits or -1)) for text, digits in re.findall(r"([^0-9]*)([0-9]*)", str(path))]


def matches(pattern: str, base_dir: Path = Path()) -> list[Path]:
    """Return what one name or glob stands for, which may be nothing. An existing name is never a glob."""
    pattern = os.path.expanduser(pattern)
    if os.path.lexists(base_dir / pattern):
        return [base_dir / pattern]
    if "\0" in pattern:
        return []
    found = sorted(glob.glob(pattern, root_dir=base_dir, recursive=True))
    return [base_dir / name for name in sorted(found, key=natural_order)]


def expand(patterns: Iterable[str], base_dir: Path = Path()) -> list[Path]:
    """Return the files and folders that the patterns name, in order and once each. Each must match."""
    found: dict[str, Path] = {}
    for pattern in patterns:
        paths = matches(pattern, base_dir)
        if not paths:
            problem = "matches no file" if glob.has_magic(pattern) else "does not exist"
            raise InputError(
                f"{base_dir / pattern} {problem}. Check the name: a path is relative to the job file "
                "that holds it, or else to the current folder."
            )
        for path in paths:
            found.setdefault(os.path.abspath(path), path)
    return list(found.values())


def below_common_folder(paths: Iterable[Path]) -> list[Path]:
    """Return each file's path below the deepest folder that holds them all. Links are not followed."""
    absolute = [Path(os.path.abspath(path)) for path in paths]
    common = os.path.commonpath([path.parent for path in absolute])
    return [path.relative_to(common) for path in absolute]
