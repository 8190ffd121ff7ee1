"""comparison.nc: the truth and the free run of a cycle, in the shape of the statistics.nc beside it."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from parsmenkf.formats import netcdf
from parsmenkf.formats.atomic import replacing
from parsmenkf.formats.disk import writing
from parsmenkf.kernels.arrays import Array

NAME = "comparison.nc"
FORMAT = 1


def write_comparison(folder: Path, variable: str, dims: Sequence[str], fields: Mapping[str, Array]) -> None:
    with (
        writing(folder / NAME, folder),
        replacing(folder / NAME) as temporary,
        netcdf.open_raw(temporary, "w", format="NETCDF4") as dataset,
    ):
        dataset.setncatts({"format": FORMAT, "variable": variable})
        for dim, length in zip(dims, fields["truth"].shape, strict=True):
            dataset.createDimension(dim, length)
        for kind, values in fields.items():
            dataset.createVariable(f"{variable}_{kind}", "f8", tuple(dims))[...] = values


def latest_comparison(out: Path) -> tuple[int, Path] | None:
    """Return the latest cycle of a run that has the file, and its folder."""
    found = out.glob(f"cycles/[0-9]*/analysis/{NAME}")
    return max(
        ((int(p.parents[1].name), p.parent) for p in found if p.parents[1].name.isdigit()), default=None
    )
