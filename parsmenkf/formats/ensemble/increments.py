"""increments/: each member's analysis, as it was written, minus its prior."""

from collections.abc import Sequence
from pathlib import Path

import netCDF4
import numpy as np

from parsmenkf.formats import netcdf
from parsmenkf.formats.atomic import replacing
from parsmenkf.formats.disk import writing
from parsmenkf.formats.ensemble import groups, stacking
from parsmenkf.formats.ensemble.boxes import boxes_of
from parsmenkf.formats.ensemble.members import MemberFiles
from parsmenkf.formats.ensemble.saving import drop_checksums
from parsmenkf.formats.ensemble.windows import stored_variable
from parsmenkf.formats.netcdf import Dataset, Variable, text_attribute
from parsmenkf.parallel.team import Team
from parsmenkf.state import cf
from parsmenkf.state.fields import Field

NAME = "increments"
_LEAST_FILL = 999  # a smaller one, such as 0, could be an increment


def write_increments(
    team: Team, members: MemberFiles, fields: Sequence[Field], analyses: Path, folder: Path
) -> None:
    """Write files shaped as the members', with the analysed variables and their coordinates. Collective."""
    with team.together():
        for file in members.files[team.rank :: team.size]:
            target = folder / NAME / file.relative
            if own := [field for field in fields if file.part in field.storage.parts]:
                with (
                    netcdf.open_dataset(file.path) as prior,
                    netcdf.open_dataset(analyses / file.relative) as analysis,
                    writing(f"The increments of {file.path}", folder),
                ):
                    target.parent.mkdir(parents=True, exist_ok=True)
                    with replacing(target) as temporary:
                        _write_file(prior, analysis, own, temporary)
                members.require_unchanged(file)


def _write_file(prior: Dataset, analysis: Dataset, fields: Sequence[Field], path: Path) -> None:
    """Any other variable is left out, since adding it to the state would double it."""
    variables = [stored_variable(prior, field.storage, field.name) for field in fields]
    analysed = {groups.path_of(variable) for variable in variables}
    named = {coordinate.name for field in fields for coordinate in field.coordinates}
    # Unpacked values may outgrow the oldest format.
    model = prior.data_model.replace("NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET")
    with netcdf.open_raw(path, "w", format=model) as made:
        pairs = []
        for group in groups.walk(prior):
            into = made if group is prior else made.createGroup(group.path)
            stacking.copy_header(group, into)
            data = {variable.name for variable in groups.fields_of(group)}
            for name, variable in group.variables.items():
                if groups.path_of(variable) in analysed:
                    pairs.append((variable, _define(into, variable)))
                elif name in named or (name not in data and _places(variable)):
                    pairs.append((variable, stacking.define(into, variable, variable.dimensions)))
        for old, new in pairs:  # only now, since defining a variable moves the values of a NetCDF-3 file
            if groups.path_of(old) in analysed:
                _subtract(groups.find(analysis, f"/{groups.path_of(old)}"), old, new)
            else:
                stacking.put(new, [slice(None)] * old.ndim, old[...])


def _places(variable: Variable) -> bool:
    """Tell whether a variable says where or when the values are."""
    name, group = variable.name, variable.group()
    if not (isinstance(variable.datatype, np.dtype) or variable.dtype is str):
        return False
    referred = [
        text_attribute(v, key) for v in group.variables.values() for key in ("bounds", "grid_mapping")
    ]
    return bool(
        name in (*group.dimensions, *referred)
        or cf.horizontal_role(variable)
        or cf.is_time(variable)
        or cf.is_time_name(name)
    )


def _define(into: Dataset, like: Variable) -> Variable:
    """Packing and a valid range that suit the state do not suit its increments."""
    stored, described = netcdf.packing_of(like).stored, netcdf.attributes(like)
    plain = stored.kind == "f" and not described.keys() & {"scale_factor", "add_offset"}
    kind = stored if plain else np.dtype(np.float64)
    fill = described.get("_FillValue", 0) if plain else 0
    fill = netCDF4.default_fillvals[kind.str[1:]] if abs(fill) < _LEAST_FILL else fill
    variable = stacking.define(into, like, like.dimensions, (kind, fill))
    for name in {"actual_range", "least_significant_digit"}.intersection(variable.ncattrs()):
        variable.delncattr(name)
    drop_checksums(variable)
    return variable


def _subtract(analysis: Variable, prior: Variable, target: Variable) -> None:
    packings, fill = [netcdf.packing_of(own) for own in (analysis, prior)], target.getncattr("_FillValue")
    whole = tuple(slice(0, length) for length in netcdf.shape_of(prior))
    for box in boxes_of(prior, whole):
        after, before = (
            packing.decode(netcdf.read_raw(own, box or ...))
            for packing, own in zip(packings, (analysis, prior), strict=True)
        )
        with np.errstate(invalid="ignore"):
            change = after - before
        target[box or ...] = np.where(np.isnan(change), fill, change).astype(target.dtype)
