"""What `select` left out of the state, brought into line with the analysis so that a model can restart."""

from typing import Any

import numpy as np

from parsmenkf.formats import netcdf
from parsmenkf.formats.ensemble.boxes import Box, tiles
from parsmenkf.formats.ensemble.views import View
from parsmenkf.kernels.arrays import Limits


def follow(prior: View, analysis: View, bounds: Limits) -> None:
    """A halo that was a periodic copy stays one, and other time levels get the increment if that is asked."""
    cuts, shape = prior.window.cuts, netcdf.shape_of(prior.variable)
    region = inner = prior.region(prior.file.members)
    halos = [axis for axis, cut in cuts.items() if cut.index is None]
    whole = tuple(slice(0, shape[axis]) if axis in halos else part for axis, part in enumerate(region))
    for axis in halos:
        start, stop = region[axis].start, region[axis].stop
        ends = [(0, start, stop - start), (stop, shape[axis], start - stop)]
        pairs = [
            (slice(a, b), slice(a + period, b + period)) for a, b, period in ends if 0 < b - a <= stop - start
        ]
        before = [
            [netcdf.read_raw(prior.variable, _at(inner, axis, part)) for part in pair] for pair in pairs
        ]
        # A wall's halo may equal the far side too, if both are all zero.
        if any(map(_varies, before)) and all(np.array_equal(a, b, equal_nan=True) for a, b in before):
            region = _at(region, axis, whole[axis])
            for halo, source in pairs:
                copy = netcdf.read_raw(analysis.variable, _at(region, axis, source))
                netcdf.write_raw(analysis.variable, _at(region, axis, halo), copy)
    for axis in (axis for axis, cut in cuts.items() if cut.others == "shift"):
        for box in tiles(whole, [1] * len(whole)):
            old, new = (
                view.packing.decode(netcdf.read_raw(view.variable, box)) for view in (prior, analysis)
            )
            for other in set(range(shape[axis])) - {region[axis].start}:
                raw = netcdf.read_raw(analysis.variable, there := _at(box, axis, slice(other, other + 1)))
                values = analysis.packing.decode(raw) + (new - old)
                moved = np.isfinite(values) & (new != old)
                encoded = analysis.packing.encode(np.where(moved, values, 0), bounds)
                netcdf.write_raw(analysis.variable, there, np.where(moved, encoded, raw))


def _at(box: Box, axis: int, part: slice) -> Box:
    return (*box[:axis], part, *box[axis + 1 :])


def _varies(values: Any) -> bool:
    return len(np.unique(values)) > 1
