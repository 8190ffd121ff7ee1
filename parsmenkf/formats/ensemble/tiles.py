"""Files that are the tiles of one grid, which their names tell: core.tile1.nc, or face2/core.nc."""

import re
from collections.abc import Sequence
from pathlib import Path

from parsmenkf.errors import InputError

_NUMBERED = re.compile(r"(.*(?<![a-z])(?:tile|face)[-_.]?)(\d+)(.*)", re.IGNORECASE | re.DOTALL)


def tile_number(path: Path) -> int | None:
    return int(found[2]) if (found := _NUMBERED.fullmatch(str(path))) else None


def with_tile(path: Path, number: int | None) -> Path:
    """Return the name of another tile's file, or for None the name without its number."""
    if not (found := _NUMBERED.fullmatch(str(path))):
        return path
    return Path(found[1] + ("" if number is None else str(number).zfill(len(found[2]))) + found[3])


def tile_sets(paths: Sequence[Path]) -> list[list[Path]]:
    """Put together the files whose names differ only in a tile's number. Any other file stands alone."""
    sets: dict[tuple[Path, bool], list[Path]] = {}
    for path in paths:
        sets.setdefault((with_tile(path, None), tile_number(path) is None), []).append(path)
    return [sorted(tiles, key=lambda path: tile_number(path) or 0) for tiles in sets.values()]


def require_same_tiles(tiles: Sequence[Path], others: Sequence[Path]) -> None:
    own, theirs = ([tile_number(path) for path in paths] for paths in (tiles, others))
    if own != theirs and max(len(own), len(theirs)) > 1:
        listed = [", ".join(str(n) for n in numbers if n is not None) or "none" for numbers in (own, theirs)]
        raise InputError(
            f"{tiles[0]} comes in the tiles {listed[0]}, but {others[0]} in {listed[1]}. Give the same tiles "
            "of every file."
        )


def in_place_of(paths: Sequence[Path], other: Path) -> dict[Path, Path]:
    """Return what stands for each of a member's files: `other`, or for a tile the same tile of `other`."""
    found = dict.fromkeys(paths, other)
    for path in (path for tiles in tile_sets(paths) if len(tiles) > 1 for path in tiles):
        if tile_number(other) is None:
            raise InputError(
                f"The members come in tiles, so {other} must too. Name the file of its first tile, as in "
                "truth.tile1.nc, and put the others beside it."
            )
        found[path] = with_tile(other, tile_number(path))
    return found
