"""Files with a member dimension, split into one file a member for the model, and joined again."""

from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from parsmenkf.formats import netcdf
from parsmenkf.formats.disk import writing
from parsmenkf.formats.netcdf import Dataset, Variable

_PACKING = ("scale_factor", "add_offset")
_OF_CODES = (*_PACKING, "_FillValue", "missing_value", "valid_range", "valid_min", "valid_max", "_Unsigned")


def split(source: Path, member_dim: str, member: int, target: Path) -> None:
    """Write one member's file, which lacks the member dimension."""

    def copy(group: Dataset, into: Dataset) -> None:
        _copy_header(group, into, without=member_dim)
        for variable in group.variables.values():
            index = tuple(member if dim == member_dim else slice(None) for dim in variable.dimensions)
            dims = [dim for dim in variable.dimensions if dim != member_dim]
            _put(_define(into, variable, dims), [slice(None)] * len(dims), variable[index or ...])
        for name, child in group.groups.items():
            copy(child, into.createGroup(name))

    with netcdf.open_dataset(source) as dataset, writing(target, target.parent):
        target.parent.mkdir(parents=True, exist_ok=True)
        with netcdf.open_raw(target, "w", format=dataset.data_model) as made:
            copy(dataset, made)


def join(sources: Sequence[Path], member_dim: str, original: Path, target: Path) -> None:
    """Stack the members' files, along the variables that had the member dimension in the original."""

    def copy(groups: Sequence[Dataset], was: Dataset | None, into: Dataset) -> None:
        if was is not None and member_dim in was.dimensions:
            into.createDimension(
                member_dim, None if was.dimensions[member_dim].isunlimited() else len(groups)
            )
        _copy_header(groups[0], into, without=member_dim)
        for name, variable in groups[0].variables.items():
            before = was[name].dimensions if was is not None and name in was.variables else ()
            if member_dim in before:
                axis = min(before.index(member_dim), variable.ndim)
                _stack([group[name] for group in groups], into, member_dim, axis)
            else:
                _put(
                    _define(into, variable, variable.dimensions), [slice(None)] * variable.ndim, variable[...]
                )
        for name in groups[0].groups:
            copy([group[name] for group in groups], was and was.groups.get(name), into.createGroup(name))

    with ExitStack() as stack:
        first, *members = (stack.enter_context(netcdf.open_dataset(path)) for path in (original, *sources))
        with writing(target, target.parent):
            target.parent.mkdir(parents=True, exist_ok=True)
            with netcdf.open_raw(target, "w", format=members[0].data_model) as made:
                copy(members, first, made)


def _stack(variables: Sequence[Variable], into: Dataset, member_dim: str, axis: int) -> None:
    """Members that are packed differently are stored unpacked."""
    dims = [*variables[0].dimensions[:axis], member_dim, *variables[0].dimensions[axis:]]
    alike = not netcdf.is_numeric(variables[0]) or len({netcdf.packing_of(v) for v in variables}) == 1
    stacked = _define(into, variables[0], dims, unpacked=not alike)
    for member, variable in enumerate(variables):
        index = [member if dim == member_dim else slice(None) for dim in dims]
        _put(stacked, index, variable[...] if alike else netcdf.read_values(variable))
        if variable.dtype is not str and isinstance(variable.chunking(), list):
            variable.set_var_chunk_cache(size=1024)  # all members are open at once


def _copy_header(group: Dataset, into: Dataset, without: str) -> None:
    into.setncatts(netcdf.attributes(group))
    for name, dimension in group.dimensions.items():
        if name != without:
            into.createDimension(name, None if dimension.isunlimited() else len(dimension))


def _define(into: Dataset, like: Variable, dims: Sequence[str], unpacked: bool = False) -> Variable:
    described, filters = netcdf.attributes(like), like.filters() or {}
    if unpacked:
        described = {name: value for name, value in described.items() if name not in _OF_CODES}
        described["_FillValue"] = float("nan")
    options = {
        name: filters[name] for name in ("zlib", "complevel", "shuffle") if filters.get("zlib") and dims
    }
    kind = "f8" if unpacked else like.dtype if like.dtype is str else like.dtype.newbyteorder("=")
    variable = into.createVariable(
        like.name, kind, dims, fill_value=described.pop("_FillValue", None), **options
    )
    variable.setncatts(described)
    variable.set_auto_maskandscale(False)
    variable.set_auto_chartostring(False)
    return variable


def _put(variable: Variable, index: Sequence[Any], values: Any) -> None:
    if getattr(values, "size", 1):
        variable[tuple(index) or ...] = values
