"""NetCDF-4 files whose chunks the ranks compress, so that the root need only store them."""

import itertools
import zlib
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from parsmenkf.formats import netcdf
from parsmenkf.formats.disk import writing
from parsmenkf.formats.ensemble.boxes import Box, tiles
from parsmenkf.kernels.arrays import count, pieces
from parsmenkf.parallel.team import Team

CHUNK_BYTES = 2**20
_MOST_AT_ONCE = 64  # chunks, which the root then holds

Chunk = tuple[str, Box]


@dataclass(frozen=True)
class Declared:
    dtype: str
    lengths: Mapping[str, int]
    attributes: Mapping[str, Any]
    values: Any = None  # if they are few, and known to the root

    @property
    def chunk(self) -> list[int]:
        whole = tuple(slice(0, length) for length in self.lengths.values())
        return list(map(count, next(tiles(whole, [1] * len(whole), CHUNK_BYTES // self.itemsize))))

    @property
    def itemsize(self) -> int:
        return np.dtype(self.dtype).itemsize

    def boxes(self) -> list[Box]:
        cuts = (pieces(*pair) for pair in zip(self.lengths.values(), self.chunk, strict=True))
        return list(itertools.product(*cuts)) if self.values is None else []


def write_deflated(
    team: Team,
    path: Path,
    attributes: Mapping[str, Any],
    variables: Mapping[str, Declared],
    fetch: Callable[[Sequence[Chunk]], NDArray[Any] | None],
) -> None:
    """Write the file. `fetch(chunks)` gives rank k the values of chunk k, if there is one. All collective.

    Only a dimension's own coordinate may have its name.
    """
    chunks = [(name, box) for name, variable in variables.items() for box in variable.boxes()]
    with ExitStack() as stack:
        with team.together(), writing(path, path.parent):
            if team.is_root:
                _declare(path, attributes, variables)
                # Through a Python file, a full disk is a plain OSError.
                file = stack.enter_context(h5py.File(stack.enter_context(path.open("r+b")), "r+"))
        for batch in (chunks[part] for part in pieces(len(chunks), min(team.size, _MOST_AT_ONCE))):
            values, own = fetch(batch), np.zeros(0, np.uint8)
            if team.rank < len(batch) and values is not None:
                own = _compressed(values, variables[batch[team.rank][0]], batch[team.rank][1])
            sizes, packed = team.blocks(len(own)), team.deliver([own, *[own[:0]] * (team.size - 1)])
            with team.together(), writing(path, path.parent):
                for rank, (name, box) in enumerate(batch if team.is_root else ()):
                    file[name].id.write_direct_chunk(tuple(part.start for part in box), packed[sizes[rank]])
        with team.together(), writing(path, path.parent):
            stack.close()


def _declare(path: Path, attributes: Mapping[str, Any], variables: Mapping[str, Declared]) -> None:
    with netcdf.open_raw(path, "w", format="NETCDF4") as dataset:
        dataset.setncatts(attributes)
        for dim, length in {d: n for own in variables.values() for d, n in own.lengths.items()}.items():
            dataset.createDimension(dim, length)
        for name, own in variables.items():
            described, dims = dict(own.attributes), tuple(own.lengths)
            form = {"fill_value": described.pop("_FillValue", None)}
            if own.values is None:
                form |= {"compression": "zlib", "complevel": 1, "shuffle": True, "chunksizes": own.chunk}
            dataset.createVariable(name, own.dtype, dims, **form).setncatts(described)
        for name, own in variables.items():
            if own.values is not None:
                dataset[name][...] = own.values


def _compressed(values: NDArray[Any], variable: Declared, box: Box) -> NDArray[np.uint8]:
    """Return a whole chunk as HDF5's filters shuffle and deflate would."""
    whole, shape = np.zeros(variable.chunk, variable.dtype), list(map(count, box))
    whole[tuple(map(slice, shape))] = values.reshape(shape)
    shuffled = np.ascontiguousarray(whole.view(np.uint8).reshape(-1, variable.itemsize).T)
    # The low bytes of floats are noise, in which a search for more than runs only takes time.
    packer = zlib.compressobj(1, strategy=zlib.Z_RLE if whole.dtype.kind == "f" else zlib.Z_DEFAULT_STRATEGY)
    return np.frombuffer(packer.compress(shuffled.data) + packer.flush(), np.uint8)
