"""statistics.nc: each variable's mean, spread and increment on its own grid."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from parsmenkf.errors import RunError
from parsmenkf.formats import netcdf
from parsmenkf.formats.atomic import replacing
from parsmenkf.formats.disk import reserve, writing
from parsmenkf.formats.ensemble.boxes import tiles
from parsmenkf.formats.netcdf import Dataset
from parsmenkf.kernels.arrays import Array, count
from parsmenkf.parallel.team import Team
from parsmenkf.state import cf
from parsmenkf.state.fields import Coordinate, Field, StateLayout
from parsmenkf.version import VERSION

NAME = "statistics.nc"
FORMAT = 1
_BOX_CELLS = 2**17
_KINDS = {
    "mean": "mean of the analysis",
    "spread": "standard deviation of the analysis",
    "increment": "mean of the analysis minus mean of the prior",
    "prior_spread": "standard deviation of the prior",
}


class _Statistics:
    def __init__(
        self, dataset: Dataset, path: Path, fields: Sequence[Field], maps: Mapping[str, str], compressed: bool
    ) -> None:
        self._compressed = compressed
        self._dataset, self._path, self._kinds = dataset, path, {**_KINDS, **maps}
        self._field_names = {field.name for field in fields}
        self._coordinates: dict[str, tuple[tuple[str, ...], Coordinate]] = {}

    def define(self, field: Field) -> None:
        dims = {dim: self._dimension(dim, length) for dim, length in field.lengths.items()}
        names = [self._coordinate(c, tuple(dims[dim] for dim in c.dims)) for c in field.coordinates]
        packing: dict[str, Any] = {}
        if self._compressed and field.row_lengths and field.size:  # a box is a chunk, and is deflated once
            box = next(_boxes([field]))[1]
            chunks = [count(box[dim]) if dim in box else 1 for dim in field.lengths]
            packing = {"compression": "zlib", "complevel": 1, "chunksizes": chunks, "chunk_cache": 1024}
        if field.horizontal and field.horizontal.sphere:  # a formula's or a job's positions may not say so
            for name, meaning in zip(names, ("longitude", "latitude"), strict=False):
                if not cf.horizontal_role(self._dataset[name]):
                    self._dataset[name].standard_name = meaning
        for kind, meaning in self._kinds.items():
            variable = self._dataset.createVariable(
                self._name(field, kind), "f8", tuple(dims.values()), fill_value=np.nan, **packing
            )
            variable.set_auto_maskandscale(False)
            described = {"long_name": f"{field.attributes.get('long_name', field.name)}: {meaning}"}
            described |= {"units": field.units if kind in _KINDS else "1", "coordinates": " ".join(names)}
            variable.setncatts({name: text for name, text in described.items() if text})

    def _name(self, field: Field, kind: str) -> str:
        taken = kind == "prior_spread" and f"{field.name}_prior" in self._field_names
        return f"{field.name}_{kind}" + "_" * taken

    def _dimension(self, name: str, length: int) -> str:
        """A member's several files may use one name for different things."""
        while name in self._dataset.dimensions and len(self._dataset.dimensions[name]) != length:
            name += "_"
        if name not in self._dataset.dimensions:
            self._dataset.createDimension(name, length)
        return name

    def _coordinate(self, coordinate: Coordinate, dims: tuple[str, ...]) -> str:
        name = dims[0] if coordinate.dims == (coordinate.name,) else coordinate.name
        while name in self._coordinates:
            known_dims, known = self._coordinates[name]
            if known_dims == dims and np.array_equal(known.values, coordinate.values, equal_nan=True):
                return name
            name += "_"
        self._coordinates[name] = (dims, coordinate)
        variable = self._dataset.createVariable(name, "f8", dims)
        variable.setncatts(dict(coordinate.attributes))
        variable[...] = coordinate.values
        return name

    def put(self, field: Field, box: Mapping[str, slice], moments: Array) -> None:
        """Write a box of the field's rows, from the columns that `write_statistics` describes."""
        prior_mean, prior_spread, mean, spread, *maps = moments.T
        order = [list(box).index(dim) for dim in field.lengths if dim in box]
        index = tuple(box.get(dim, slice(0, 1)) for dim in field.lengths)
        with writing(self._path, self._path.parent):
            columns = [mean, spread, mean - prior_mean, prior_spread]
            columns += [np.where(np.isnan(mean), np.nan, values) for values in maps]
            for kind, values in zip(self._kinds, columns, strict=True):
                block = values.reshape(list(map(count, box.values()))).transpose(order)
                netcdf.write_raw(
                    self._dataset[self._name(field, kind)], index, block.reshape(list(map(count, index)))
                )


def write_statistics(
    team: Team,
    folder: Path,
    fields: Sequence[Field],
    facts: Mapping[str, Any],
    moments: Callable[[slice], Array],
    maps: Mapping[str, str],
    more: Callable[[Dataset], None] = lambda dataset: None,
    compressed: bool = False,
) -> None:
    """moments(rows) gives the root the mean and spread before and after, as columns. Collective.

    `maps` has the names and meanings of any further columns, which are pure numbers. With `more` the root
    adds variables of its own.
    """
    statistics, failure = None, None
    with ExitStack() as opened:
        with team.together():
            if team.is_root:
                statistics = opened.enter_context(
                    _statistics_file(folder, fields, facts, maps, more, compressed)
                )
        for field, box, rows in _boxes(fields):
            block = moments(rows)
            try:
                if statistics and not failure:
                    statistics.put(field, box, block)
            except RunError as error:  # the ranks agree on it once, at the end
                failure = error
        with team.together():
            if failure:
                raise failure
            opened.close()


def read_maps(
    path: Path, fields: Sequence[Field], kinds: Sequence[str], wanted: slice
) -> Iterator[tuple[slice, Array]]:
    """Yield the wanted rows of the state in pieces, each with a column for each kind."""
    with netcdf.open_dataset(path) as dataset:
        for field, box, rows in _boxes(fields):
            start, stop = max(rows.start, wanted.start), min(rows.stop, wanted.stop)
            if start < stop:
                index = tuple(box.get(dim, slice(0, 1)) for dim in field.lengths)
                stored = [dim for dim in field.lengths if dim in box]
                shape, order = [count(box[dim]) for dim in stored], [stored.index(dim) for dim in box]
                found = (netcdf.read_values(dataset[f"{field.name}_{kind}"], index) for kind in kinds)
                block = np.column_stack([own.reshape(shape).transpose(order).ravel() for own in found])
                yield slice(start, stop), block[start - rows.start : stop - rows.start]


def find(dataset: Dataset, name: str) -> Any:
    """Return a variable, which may lie in a group, or None."""
    with suppress(IndexError, KeyError):
        return dataset[name]
    return None


def on_same_grid(dataset: Dataset, field: Field) -> bool:
    """Tell whether the file has the field's shape and coordinates, if it has the field."""
    if (variable := find(dataset, f"{field.name}_mean")) is None:
        return True
    theirs = [find(dataset, name) for name in netcdf.attributes(variable).get("coordinates", "").split()]
    if netcdf.shape_of(variable) != tuple(field.lengths.values()) or len(theirs) != len(field.coordinates):
        return False
    pairs = zip(field.coordinates, theirs, strict=True)
    return all(found is not None and own.agrees(netcdf.read_values(found)) for own, found in pairs)


def _boxes(fields: Sequence[Field]) -> Iterator[tuple[Field, dict[str, slice], slice]]:
    """Yield boxes whose rows follow each other."""
    layout = StateLayout(fields)
    for field in fields:
        whole = tuple(slice(0, length) for length in field.row_lengths.values())
        for parts in tiles(whole, [1] * len(whole), _BOX_CELLS):
            box = dict(zip(field.row_lengths, parts, strict=True))
            rows = layout.rows_in(field.name, box)
            assert isinstance(rows, slice)
            yield field, box, rows


@contextmanager
def _statistics_file(
    folder: Path,
    fields: Sequence[Field],
    facts: Mapping[str, Any],
    maps: Mapping[str, str],
    more: Callable[[Dataset], None],
    compressed: bool,
) -> Iterator[_Statistics]:
    """Yield the file, which gets its name if the block succeeds. `facts` become global attributes."""
    path = folder / NAME
    with replacing(path) as temporary:
        with writing(path, folder):
            with temporary.open("wb") as probe:  # HDF5 neither names a full disk nor recovers from one
                reserve(
                    probe.fileno(), 8 * len([*_KINDS, *maps]) * sum(field.size for field in fields) + 2**16
                )
            dataset = netcdf.open_raw(temporary, "w", format="NETCDF4")
        try:
            statistics = _Statistics(dataset, path, fields, maps, compressed)
            with writing(path, folder):
                dataset.set_fill_off()
                dataset.setncatts(
                    {"Conventions": "CF-1.8", "source": f"parsmenkf {VERSION}", "format": FORMAT, **facts}
                )
                for field in fields:
                    statistics.define(field)
                more(dataset)
            yield statistics
        except BaseException:
            with suppress(RuntimeError, OSError):
                dataset.close()
            raise
        with writing(path, folder):
            dataset.close()
