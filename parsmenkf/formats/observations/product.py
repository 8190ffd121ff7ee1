"""NetCDF products: a grid, a swath or a list of points, with coordinates by the CF conventions."""

from collections.abc import Mapping

from parsmenkf.errors import InputError
from parsmenkf.formats import netcdf
from parsmenkf.formats.netcdf import Dataset, Variable
from parsmenkf.formats.observations import calendars, roles
from parsmenkf.formats.observations.cells import Cells, all_variables, dimensions, named_variable
from parsmenkf.formats.observations.reading import Reading, Request
from parsmenkf.formats.observations.roles import Heading
from parsmenkf.observations.set import Labels
from parsmenkf.state import cf

_COORDINATES = ("lon", "lat", "level", "time", "id")


def _value_variable(variables: Mapping[str, Variable], request: Request) -> Variable:
    source = request.source
    if source.columns.get("value"):
        return named_variable(source.columns["value"][0], variables, request)
    for name in ("value", str(source.constants.get("variable"))):
        if name in variables:
            return variables[name]
    fields = [name for name, variable in variables.items() if variable.dimensions not in ((), (name,))]
    raise InputError(
        f"{request.path} is NetCDF but not IODA, so a job file must say what it observes: give "
        f"columns.value and the error under [[observations]]. It holds {', '.join(fields[:12]) or 'none'}."
    )


def _declared_role(variable: Variable) -> str | None:
    units, meaning, axis = (
        netcdf.text_attribute(variable, name) for name in ("units", "standard_name", "axis")
    )
    if (role := cf.horizontal_role(variable)) in ("lon", "lat"):
        return role
    if calendars.split_units(units) and meaning in ("", "time"):
        return "time"
    if axis == "Z" or netcdf.text_attribute(variable, "positive") or units in ("Pa", "hPa", "millibars"):
        return "level"
    return None


def _find_roles(value: Variable, variables: Mapping[str, Variable], request: Request) -> dict[str, Variable]:
    """Find each role's variable: by the job file, else among the value's coordinates, else by its name."""
    source, sizes = request.source, dict(zip(value.dimensions, value.shape, strict=True))
    near = {
        name: variable
        for name, variable in variables.items()
        if variable is not value
        and all(
            d in sizes or size == 1
            for d, size in zip(dimensions(variable, value), variable.shape, strict=False)
        )
    }
    listed = [*netcdf.text_attribute(value, "coordinates").split(), *value.dimensions]
    listed += [name for name, variable in near.items() if netcdf.text_attribute(variable, "axis") == "Z"]
    names = list(near)
    by_name = roles.candidates([Heading.of(name) for name in names], request.axes, source)
    found = {role: near[names[at[0]]] for role, at in by_name.items() if len(at) == 1}
    if value.name != "value":  # in a provider's file, a sigma or a type is something else
        found = {role: v for role, v in found.items() if role in (v.name, *_COORDINATES, *request.axes)}
    if "level" in found and found["level"].name not in ("level", *listed):
        del found["level"]  # a depth that is no coordinate is likely the sea floor's
    if "error" in found and "error_variance" in found:
        raise InputError(f"{request.path} holds both an error and its variance. Choose with columns.error.")
    settled = set()
    for name in (*listed, *names):
        role = _declared_role(near[name]) if name in near else None
        if not role or role in settled or roles.is_settled(role, source):
            continue
        if name in listed or (role != "level" and role not in found):
            found[role] = near[name]
            settled.add(role)
    for role, given in source.columns.items():
        if given:
            found[role] = named_variable(given[0], variables, request)
    return found | {"value": value}


def read_product(dataset: Dataset, request: Request) -> Reading:
    source, variables = request.source, all_variables(dataset)
    source.refuse(("decimal",), request.path, "NetCDF")
    value = _value_variable(variables, request)
    found = _find_roles(value, variables, request)
    if "time" not in found:
        source.refuse(("time_format", "time_units"), request.path, "a file with no time")
    if not {"error", "error_variance"} & {*found, *source.constants}:
        raise InputError(
            f"{request.path} gives no error for {value.name}. Give error = STD or columns.error."
        )
    horizontal = {
        d for role in ("lon", "lat", *request.axes) if role in found for d in dimensions(found[role], value)
    }
    telling = {
        d
        for role in ("level", "time", "id", "variable")
        if role in found
        for d in dimensions(found[role], value)
    }
    for name, size in zip(value.dimensions, value.shape, strict=True):
        if size > 1 and name not in horizontal | telling:
            raise InputError(
                f"{netcdf.place(value)}: no coordinate was found along its dimension {name}. "
                'Name one in the job file, such as columns = { lon = "X", lat = "Y", level = "Z" }.'
            )
    strided = horizontal if "variable" not in found else set()
    cells = Cells(value, request, strided)
    reading = cells.read(found)
    reading.thinned = bool(strided)
    if "variable" not in found:
        reading.table.variable = Labels.constant(value.name, cells.size)
    for name in source.columns.get("time", ())[1:]:  # each cell's delay after a reference time
        reading.table.time += cells.durations(named_variable(name, variables, request))
        request.ranks.meet()
    for test in source.quality:
        reading.flags[test.column] = cells.flags(named_variable(test.column, variables, request))
    return reading
