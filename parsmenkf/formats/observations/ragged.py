"""CF's ragged arrays (chapter 9.3): which profile, station or trajectory each sample belongs to."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from parsmenkf.errors import InputError
from parsmenkf.formats import netcdf
from parsmenkf.formats.netcdf import Variable
from parsmenkf.kernels.arrays import Indices


@dataclass(frozen=True)
class Link:
    """The way from a dimension of samples to one of features."""

    start: str
    root: str  # the value's own dimension that the way begins at
    variable: Variable  # each feature's count of samples, or each sample's feature
    samples: int
    features: int

    def follow(self, index: Indices) -> Indices:
        """Return the feature of each sample, or -1 where it has none."""
        if not (known := index[index >= 0]).size:
            return index
        if self.variable.dimensions == (self.start,):
            first = int(known.min())
            held = netcdf.read_values(self.variable, (slice(first, int(known.max()) + 1),))
            found = np.nan_to_num(held, nan=-1)[(index - first).clip(0)]
            if found.max() >= self.features:
                raise InputError(
                    f"{netcdf.place(self.variable)} points beyond the {self.features:,} features of its "
                    "instance_dimension. It must count them from 0."
                )
        else:
            counts = np.nan_to_num(netcdf.read_values(self.variable))
            if counts.min() < 0 or counts.sum() > self.samples:
                raise InputError(
                    f"{netcdf.place(self.variable)} counts {counts.sum():,.0f} samples, but {self.start} has "
                    f"{self.samples:,}. If the file was cut, cut the counts to match."
                )
            found = np.searchsorted(counts.cumsum(), index, "right")
        return np.where((index >= 0) & (found >= 0) & (found < self.features), found, -1).astype(np.intp)


Links = Mapping[str, Link]  # by the dimension of features


def links(value: Variable, variables: Mapping[str, Variable]) -> Links:
    """Return the features that a value's samples belong to, and those that these belong to in turn."""
    sizes = {
        d: n for v in reversed(list(variables.values())) for d, n in zip(v.dimensions, v.shape, strict=True)
    }
    steps = []
    for variable in variables.values():
        if variable.ndim == 1 and netcdf.is_numeric(variable):
            own = variable.dimensions[0]
            steps.append((netcdf.text_attribute(variable, "sample_dimension"), own, variable))
            steps.append((own, netcdf.text_attribute(variable, "instance_dimension"), variable))
    roots, found = {name: name for name in value.dimensions}, {}
    for start, end, variable in steps * 2:
        if start in roots and end not in roots and sizes.get(end):
            roots[end] = roots[start]
            found[end] = Link(start, roots[start], variable, sizes[start], sizes[end])
    return found
