"""The groups of a NetCDF-4 or HDF5 file, and which of its variables are fields at a glance."""

from collections.abc import Iterator
from types import SimpleNamespace

from parsmenkf.formats.netcdf import Dataset, Variable, lengths_of, text_attribute
from parsmenkf.state import cf


def walk(group: Dataset) -> Iterator[Dataset]:
    yield group
    for child in group.groups.values():
        yield from walk(child)


def lineage(group: Dataset) -> list[Dataset]:
    """Return a group and then its ancestors."""
    return [group, *([] if group.parent is None else lineage(group.parent))]


def path_of(variable: Variable) -> str:
    return f"{variable.group().path}/{variable.name}".lstrip("/")


def find(group: Dataset, name: str) -> Variable | None:
    """Return the variable at a path from the root, or the one of that name in a group or its ancestors."""
    *steps, bare = name.split("/")
    groups = lineage(group)[-1:] if steps else lineage(group)
    for step in filter(None, steps):
        groups = [own.groups[step] for own in groups if step in own.groups]
    return next((own.variables[bare] for own in groups if bare in own.variables), None)


def flat(dataset: Dataset) -> Dataset:
    """Return the variables and dimensions of all groups, as if of one. Of one name, the first counts."""
    merged = SimpleNamespace(variables={}, dimensions={})
    for group in walk(dataset):
        for own, known in ((group.variables, merged.variables), (group.dimensions, merged.dimensions)):
            known |= {name: item for name, item in own.items() if name not in known}
    return merged


def fields_of(group: Dataset, member_dim: str | None = None) -> list[Variable]:
    bounds = {text_attribute(variable, "bounds") for variable in group.variables.values()}
    return [
        variable
        for name, variable in group.variables.items()
        if name not in group.dimensions
        and name not in bounds
        and (member_dim is None or member_dim in variable.dimensions)
        and any(n > 1 and not cf.is_time_name(d) for d, n in lengths_of(variable).items())
        and not (cf.horizontal_role(variable) or cf.is_time(variable) or cf.is_mask(variable))
        and variable.dtype not in (str, "S1")
    ]


def state_is_in_root(dataset: Dataset) -> bool:
    """Groups beside a root that has fields are taken for extras, and analysed only if they are named."""
    return not dataset.groups or any(v.ndim > 1 or not cf.is_vertical(v) for v in fields_of(dataset))
