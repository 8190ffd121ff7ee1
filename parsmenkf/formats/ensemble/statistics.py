"""statistics.nc: each variable's mean, spread and increment on its own grid."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from parsmenkf.formats import netcdf
from parsmenkf.formats.atomic import replacing
from parsmenkf.formats.disk import reserve, writing
from parsmenkf.formats.netcdf import Dataset
from parsmenkf.kernels.arrays import Array
from parsmenkf.state.fields import Coordinate, Field
from parsmenkf.version import VERSION

NAME = "statistics.nc"
FORMAT = 1
_KINDS = {
    "mean": "mean of the analysis",
    "spread": "standard deviation of the analysis",
    "increment": "mean of the analysis minus mean of the prior",
    "prior_spread": "standard deviation of the prior",
}


class Statistics:
    """Takes the prior's moments and then the posterior's, in boxes of a field's row dimensions."""

    def __init__(self, dataset: Dataset, path: Path, fields: Sequence[Field]) -> None:
        self._dataset, self._path = dataset, path
        self._field_names = {field.name for field in fields}
        self._coordinates: dict[str, tuple[tuple[str, ...], Coordinate]] = {}

    def add_prior(self, field: Field, box: Mapping[str, slice], mean: Array, spread: Array) -> None:
        # Until the analysis is known, the increment's place holds the prior mean.
        self._put(field, box, {"increment": mean, "prior_spread": spread})

    def add_posterior(self, field: Field, box: Mapping[str, slice], mean: Array, spread: Array) -> None:
        stored = [dim for dim in field.lengths if dim in box]
        prior = netcdf.read_raw(self._dataset[f"{field.name}_increment"], _index(field, box))
        prior = prior.reshape([box[dim].stop - box[dim].start for dim in stored])
        prior = prior.transpose([stored.index(dim) for dim in box]).ravel()
        self._put(field, box, {"mean": mean, "spread": spread, "increment": mean - prior})

    def define(self, field: Field) -> None:
        dims = {dim: self._dimension(dim, length) for dim, length in field.lengths.items()}
        names = [self._coordinate(c, tuple(dims[dim] for dim in c.dims)) for c in field.coordinates]
        for kind, meaning in _KINDS.items():
            variable = self._dataset.createVariable(
                self._name(field, kind), "f8", tuple(dims.values()), fill_value=np.nan
            )
            variable.set_auto_maskandscale(False)
            described = {"long_name": f"{field.attributes.get('long_name', field.name)}: {meaning}"}
            described |= {"units": field.units, "coordinates": " ".join(names)}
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

    def _put(self, field: Field, box: Mapping[str, slice], columns: Mapping[str, Array]) -> None:
        order = [list(box).index(dim) for dim in field.lengths if dim in box]
        index = _index(field, box)
        with writing(self._path, self._path.parent):
            for kind, values in columns.items():
                block = values.reshape([part.stop - part.start for part in box.values()]).transpose(order)
                block = block.reshape([part.stop - part.start for part in index])
                netcdf.write_raw(self._dataset[self._name(field, kind)], index, block)


def _index(field: Field, box: Mapping[str, slice]) -> tuple[slice, ...]:
    return tuple(box.get(dim, slice(0, 1)) for dim in field.lengths)


@contextmanager
def statistics_file(folder: Path, fields: Sequence[Field], facts: Mapping[str, Any]) -> Iterator[Statistics]:
    """Yield the file, which gets its name if the block succeeds. `facts` become global attributes."""
    path = folder / NAME
    with replacing(path) as temporary:
        with writing(path, folder):
            with temporary.open("wb") as probe:  # HDF5 neither names a full disk nor recovers from one
                reserve(probe.fileno(), 8 * len(_KINDS) * sum(field.size for field in fields) + 2**16)
            dataset = netcdf.open_raw(temporary, "w", format="NETCDF4")
        try:
            statistics = Statistics(dataset, path, fields)
            with writing(path, folder):
                dataset.set_fill_off()
                dataset.setncatts(
                    {"Conventions": "CF-1.8", "source": f"parsmenkf {VERSION}", "format": FORMAT, **facts}
                )
                for field in fields:
                    statistics.define(field)
            yield statistics
        except BaseException:
            with suppress(RuntimeError, OSError):
                dataset.close()
            raise
        with writing(path, folder):
            dataset.close()
