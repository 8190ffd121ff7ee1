"""Cutting a stored variable into pieces of bounded size that follow its chunks."""

import itertools
import math
from collections.abc import Iterator, Sequence

from parsmenkf.formats.netcdf import Variable

Box = tuple[slice, ...]

BOX_VALUES = 2**19


def chunk_shape(variable: Variable) -> list[int]:
    chunks = variable.chunking()
    return list(chunks) if isinstance(chunks, list) else [1] * variable.ndim


def chunk_bytes(variable: Variable) -> int:
    return int(math.prod(chunk_shape(variable)) * variable.dtype.itemsize)


def is_compressed(variable: Variable) -> bool:
    filters = variable.filters() if isinstance(variable.chunking(), list) else {}
    return any(filters.get(name) for name in ("zlib", "szip", "zstd", "bzip2", "blosc"))


def boxes_of(variable: Variable, region: Box) -> Iterator[Box]:
    return (box for _, boxes in chunks_of(variable, region) for box in boxes)


def chunks_of(variable: Variable, region: Box) -> Iterator[tuple[Box, list[Box]]]:
    """Cover a region with boxes of whole chunks, and each of those with boxes of bounded size.

    So each chunk is unpacked once, with only one of them in the library's cache.
    """
    chunked = isinstance(variable.chunking(), list)
    if chunked:
        variable.set_var_chunk_cache(size=chunk_bytes(variable) + 1024)
    for whole_chunks in tiles(region, chunk_shape(variable)):
        yield whole_chunks, list(tiles(whole_chunks, [1] * variable.ndim))
    if chunked:
        variable.set_var_chunk_cache(size=1024)


def tiles(region: Box, unit: Sequence[int], values: int | None = None) -> Iterator[Box]:
    """Cover a region with boxes of whole units: of at most `values` numbers, or else of one unit."""
    lengths = [part.stop - part.start for part in region]
    sizes = [min(pair) for pair in zip(unit, lengths, strict=True)]
    cuts = []
    for axis in reversed(range(len(region))):
        start, stop = region[axis].start, region[axis].stop
        room = (values or BOX_VALUES) // max(math.prod(sizes) // max(sizes[axis], 1), 1)
        step = max(room // unit[axis], 1) * unit[axis]
        edges = [
            start,
            *([] if lengths[axis] <= room else range(start - start % step + step, stop, step)),
            stop,
        ]
        sizes[axis] = min(max(step, lengths[axis] * (lengths[axis] <= room)), lengths[axis])
        cuts.append([slice(*pair) for pair in itertools.pairwise(edges) if pair[0] < pair[1]])
    return itertools.product(*reversed(cuts))
