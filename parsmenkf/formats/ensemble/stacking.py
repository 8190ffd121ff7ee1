"""Files with a member dimension, split into one file a member for the model, and joined again."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from parsmenkf.formats import netcdf
from parsmenkf.formats.disk import writing
from parsmenkf.formats.ensemble import groups
from parsmenkf.formats.netcdf import Dataset, Variable
from parsmenkf.formats.packing import Packing

_PACKING = ("scale_factor", "add_offset")
_OF_CODES = (*_PACKING, "_FillValue", "missing_value", "valid_range", "valid_min", "valid_max", "_Unsigned")


def split(source: Path, member_dim: str, member: int, target: Path) -> None:
    """Write one member's file, which lacks the member dimension."""

    def copy(group: Dataset, into: Dataset) -> None:
        copy_header(group, into, without=member_dim)
        for variable in group.variables.values():
            index = tuple(member if dim == member_dim else slice(None) for dim in variable.dimensions)
            dims = [dim for dim in variable.dimensions if dim != member_dim]
            put(define(into, variable, dims), [slice(None)] * len(dims), variable[index or ...])
        for name, child in group.groups.items():
            copy(child, into.createGroup(name))

    with netcdf.open_dataset(source) as dataset, writing(target, target.parent):
        target.parent.mkdir(parents=True, exist_ok=True)
        with netcdf.open_raw(target, "w", format=dataset.data_model) as made:
            copy(dataset, made)


def join(sources: Sequence[Path], member_dim: str, original: Path, target: Path) -> None:
    """Stack the members' files, along the variables that had the member dimension in the original.

    A variable that the members pack differently is stored unpacked.
    """
    with netcdf.open_dataset(original) as dataset:
        length = None if groups.flat(dataset).dimensions[member_dim].isunlimited() else len(sources)
        axes = {
            name: v.dimensions.index(member_dim) for name, v in _walk(dataset) if member_dim in v.dimensions
        }
    packings: dict[str, set[Packing]] = {name: set() for name in axes}
    for source in sources:
        with netcdf.open_dataset(source) as dataset:
            for name, variable in _walk(dataset):
                if name in axes and netcdf.is_numeric(variable):
                    packings[name].add(netcdf.packing_of(variable))

    def outline(group: Dataset, into: Dataset) -> None:
        copy_header(group, into, without=member_dim)
        for variable in group.variables.values():
            name, dims = groups.path_of(variable), list(variable.dimensions)
            if name in axes:
                dims.insert(axes[name], member_dim)
                define(into, variable, dims, ("f8", float("nan")) if len(packings[name]) > 1 else None)
            else:
                put(define(into, variable, dims), [slice(None)] * len(dims), variable[...])
        for name, child in group.groups.items():
            outline(child, into.createGroup(name))

    with writing(target, target.parent), ExitStack() as stack:
        target.parent.mkdir(parents=True, exist_ok=True)
        with netcdf.open_dataset(sources[0]) as first:
            made = stack.enter_context(netcdf.open_raw(target, "w", format=first.data_model))
            made.createDimension(member_dim, length)
            outline(first, made)
        stacked = {name: variable for name, variable in _walk(made) if name in axes}
        for member, source in enumerate(sources):
            with netcdf.open_dataset(source) as dataset:
                for name, own in _walk(dataset):
                    if name in stacked:
                        index = [
                            member if dim == member_dim else slice(None) for dim in stacked[name].dimensions
                        ]
                        put(
                            stacked[name],
                            index,
                            netcdf.read_values(own) if len(packings[name]) > 1 else own[...],
                        )


def _walk(dataset: Dataset) -> Iterator[tuple[str, Variable]]:
    return ((groups.path_of(v), v) for group in groups.walk(dataset) for v in group.variables.values())


def copy_header(group: Dataset, into: Dataset, without: str = "") -> None:
    into.setncatts(netcdf.attributes(group))
    for name, dimension in group.dimensions.items():
        if name != without:
            into.createDimension(name, None if dimension.isunlimited() else len(dimension))


def define(
    into: Dataset, like: Variable, dims: Sequence[str], unpacked: tuple[Any, Any] | None = None
) -> Variable:
    """Create a variable like another. `unpacked` is a type and a fill value, in place of its packing."""
    described, filters = netcdf.attributes(like), like.filters() or {}
    if unpacked:
        described = {name: value for name, value in described.items() if name not in _OF_CODES}
        described["_FillValue"] = unpacked[1]
    options = {
        name: filters[name] for name in ("zlib", "complevel", "shuffle") if filters.get("zlib") and dims
    }
    kind = unpacked[0] if unpacked else like.dtype if like.dtype is str else like.dtype.newbyteorder("=")
    variable = into.createVariable(
        like.name, kind, dims, fill_value=described.pop("_FillValue", None), **options
    )
    variable.setncatts(described)
    variable.set_auto_maskandscale(False)
    variable.set_auto_chartostring(False)
    return variable


def put(variable: Variable, index: Sequence[Any], values: Any) -> None:
    if getattr(values, "size", 1):
        variable[tuple(index) or ...] = values
