"""JEDI's IODA files, versions 2 and 3: a group for each role, and in it a variable for each quantity."""

import math
from collections.abc import Iterator, Mapping

import numpy as np

from parsmenkf.errors import InputError
from parsmenkf.formats import netcdf
from parsmenkf.formats.netcdf import Dataset, Variable
from parsmenkf.formats.observations import roles
from parsmenkf.formats.observations.cells import Cells, all_variables, named_variable
from parsmenkf.formats.observations.reading import Reading, Request
from parsmenkf.observations.set import SEA_LEVEL, Labels, ObservationSet

# Variables of the group MetaData, in falling order of rank.
_METADATA = {
    "lon": ("longitude",),
    "lat": ("latitude",),
    "time": ("dateTime", "datetime"),
    "id": ("stationIdentification", "station_id"),
}
_LEVELS = {"pressure": "Pa", "air_pressure": "Pa", "depth": "m", "depthBelowWaterSurface": "m", "height": "m"}


def is_ioda(dataset: Dataset) -> bool:
    return "ObsValue" in dataset.groups and "MetaData" in dataset.groups


def _named(name: str, quantity: str, variables: Mapping[str, Variable], request: Request) -> Variable:
    """A job file names a variable by its path, or a group that holds one for each quantity."""
    is_group = any(path.startswith(f"{name}/") for path in variables)
    if not is_group and f"MetaData/{name}" in variables:
        return variables[f"MetaData/{name}"]
    return named_variable(f"{name}/{quantity}" if is_group else name, variables, request)


def _find_roles(quantity: str, variables: Mapping[str, Variable], request: Request) -> dict[str, Variable]:
    usual = {role: [f"MetaData/{name}" for name in names] for role, names in _METADATA.items()}
    usual |= {"value": [f"ObsValue/{quantity}"], "error": [f"ObsError/{quantity}"]}
    found = {}
    for role, paths in usual.items():
        present = [variables[path] for path in paths if path in variables]
        if present and (role == "value" or not roles.is_settled(role, request.source)):
            found[role] = present[0]
    for role, names in request.source.columns.items():
        if len(names) > 1:
            raise InputError(f"{request.source.place}: an IODA file's time is one variable, so name one.")
        if names:
            found[role] = _named(names[0], quantity, variables, request)
    return found


def _set_levels(reading: Reading, cells: Cells, variables: Mapping[str, Variable]) -> None:
    """Give each row the first vertical coordinate that it has: some reports have a height but no pressure."""
    table, kinds, units = reading.table, [""], [""]
    codes = np.zeros(cells.size, np.int32)
    for name, usual_units in _LEVELS.items():
        variable = variables.get(f"MetaData/{name}")
        if variable is not None and cells.fits(variable):
            levels = cells.numbers(variable)
            rows = np.isnan(table.level) & np.isfinite(levels)
            table.level[rows], codes[rows] = levels[rows], len(kinds)
            kinds.append(next(kind for kind in ("pressure", "depth", "height") if kind in name))
            units.append(netcdf.text_attribute(variable, "units") or usual_units)
    table.level_kind, table.level_units = Labels.of(kinds).select(codes), Labels.of(units).select(codes)


def _quantity_names(
    quantity: str,
    value: Variable,
    table: ObservationSet,
    cells: Cells,
    variables: Mapping[str, Variable],
    request: Request,
) -> Labels:
    """Each channel of a radiance is a quantity of its own, as brightnessTemperature_7."""
    if value.ndim < 2 or value.dimensions[1] not in ("Channel", "nchans"):
        return Labels.constant(quantity, cells.size)
    channels = variables.get(value.dimensions[1])
    places = (table.number - 1) // math.prod(value.shape[2:]) % value.shape[1]
    numbers = Labels.of(str(n + 1) for n in range(value.shape[1])).select(places)
    if channels is not None:
        stated = cells.texts(channels)
        if len(set().union(*request.ranks.share(stated.names))) == value.shape[1]:
            numbers = stated
    return numbers.renamed(lambda number: f"{quantity}_{number}")


def read_ioda(dataset: Dataset, request: Request) -> Iterator[Reading]:
    """Yield the rows of each quantity in turn."""
    source, variables = request.source, all_variables(dataset)
    source.refuse(("decimal", "add", "subtract"), request.path, "an IODA file")
    quantities = list(dataset.groups["ObsValue"].variables)
    if (named := source.columns.get("value")) and "/" in named[0].strip("/"):
        quantities = [named[0].rpartition("/")[2]]
    for quantity in quantities:
        found = _find_roles(quantity, variables, request)
        cells = Cells(found["value"], request)
        reading = cells.read(found)
        if "variable" not in found:
            reading.table.variable = _quantity_names(
                quantity, found["value"], reading.table, cells, variables, request
            )
        if not roles.is_settled("level", source):
            _set_levels(reading, cells, variables)
        if "datum" not in found:
            reading.table.datum = reading.table.level_kind.renamed(
                lambda kind: SEA_LEVEL * (kind == "height")
            )
        if reading.declared["value"].lower() in ("unitless", "unknown", "none"):
            reading.table.units = Labels.constant("", cells.size)
        for test in source.quality:
            reading.flags[test.column] = cells.flags(_named(test.column, quantity, variables, request))
        yield reading
