"""One NetCDF variable as observations: a grid, a swath or CF's features, placed by the CF conventions."""

import posixpath
import re
from collections.abc import Iterator, Mapping

from parsmenkf.errors import InputError
from parsmenkf.formats import netcdf
from parsmenkf.formats.netcdf import Variable, text_attribute
from parsmenkf.formats.observations import calendars, ragged, roles
from parsmenkf.formats.observations.cells import Cells, dimensions, named_variable
from parsmenkf.formats.observations.reading import Reading, Request
from parsmenkf.formats.observations.roles import Heading
from parsmenkf.observations.set import Labels
from parsmenkf.state import cf, units

_COORDINATES = ("lon", "lat", "level", "time", "id")
_LEVELS = ("depth", "sea_water_pressure", "air_pressure", "altitude", "height", "height_above_mean_sea_level")
_NO_LEVEL = r"floor|bottom|bathy|water.?depth|surface.?(alt|press|height)|terrain|wave|mixed|snow|cloud"


def nearest_first(value: Variable, variables: Mapping[str, Variable]) -> dict[str, Variable]:
    """Return the variables of the value's group and of those above it by name, and then all by path."""
    found: dict[str, Variable] = {}
    group = value.group()
    while group is not None:
        found |= {name: variable for name, variable in group.variables.items() if name not in found}
        group = group.parent
    return found | {path: variable for path, variable in variables.items() if "/" in path}


def referred(value: Variable, attribute: str, variables: Mapping[str, Variable]) -> Iterator[str]:
    """Yield the keys in `nearest_first` of the variables that an attribute lists, by name or by path."""
    for name in text_attribute(value, attribute).replace(",", " ").split():
        key = (
            posixpath.normpath(posixpath.join(value.group().path, name)).lstrip("/") if "/" in name else name
        )
        if key in variables:
            yield key


def declared_role(variable: Variable) -> str | None:
    unit, meaning, axis = (text_attribute(variable, name) for name in ("units", "standard_name", "axis"))
    if (role := cf.horizontal_role(variable)) in ("lon", "lat"):
        return role
    if calendars.split_units(unit) and meaning in ("", "time"):
        return "time"
    if axis == "Z" or cf.positive(variable) or unit in ("Pa", "hPa", "millibars") or meaning in _LEVELS:
        return "level"
    return "id" if text_attribute(variable, "cf_role").endswith("_id") else None


class ObservedVariable:
    """A value, and the variable of each role. Making one reads no values."""

    def __init__(self, value: Variable, variables: Mapping[str, Variable], request: Request) -> None:
        self.value, self._request = value, request
        self._visible = nearest_first(value, variables)
        self._named = self._visible | dict(variables)
        self._links = ragged.links(value, self._visible)
        self.roles = self._find_roles()

    def _along(self, *variables: Variable | None) -> set[str]:
        """Return the value's dimensions along which some variables vary."""
        own = {
            name
            for variable in variables
            if variable is not None
            for name in dimensions(variable, self.value)
        }
        return {self._links[name].root if name in self._links else name for name in own}

    def fits(self, variable: Variable) -> bool:
        sizes, own = netcdf.lengths_of(self.value), dimensions(variable, self.value)
        return all(
            sizes.get(name, 1) == size or (name in self._links and len(own) == 1)
            for name, size in zip(own, variable.shape, strict=False)
        )

    def _find_roles(self) -> dict[str, Variable]:
        """By the job file, else among the value's coordinates, else by name."""
        value, request, source = self.value, self._request, self._request.source
        near = {name: v for name, v in self._visible.items() if v is not value and self.fits(v)}
        names = list(near)
        listed = [*referred(value, "coordinates", near), *(name for name in value.dimensions if name in near)]
        listed += [name for name in names if text_attribute(near[name], "axis") == "Z"]
        by_name = roles.candidates([Heading.of(name) for name in names], request.axes, source)
        found = {role: near[names[at[0]]] for role, at in by_name.items() if len(at) == 1}
        if value.name != "value":  # in a provider's file, a sigma or a type is something else
            found = {role: v for role, v in found.items() if role in (v.name, *_COORDINATES, *request.axes)}
        if "level" in found and found["level"].name not in ("level", *listed):
            del found["level"]
        if "error" in found and "error_variance" in found:
            raise InputError(
                f"{request.path} holds both an error and its variance. Choose with columns.error."
            )
        settled = set()
        for name in (*listed, *names):
            role = declared_role(near[name])
            if not role or role in settled or roles.is_settled(role, source):
                continue
            if name in listed or (role != "level" and role not in found):
                if name not in listed and "/" in name and role in ("lon", "lat"):
                    self._refuse_rivals(role, name, near)
                found[role] = near[name]
                settled.add(role)
        for role, given in source.columns.items():
            if given:
                found[role] = self.named(given[0])
        placed = {"lon", "lat"} <= {*found, *source.constants} or found.keys() & set(request.axes)
        if placed and "level" not in found and not roles.is_settled("level", source):
            found |= self._unlisted_level(near, found)
        return found | {"value": value}

    def _refuse_rivals(self, role: str, path: str, near: Mapping[str, Variable]) -> None:
        for other, variable in near.items():
            if declared_role(variable) == role and variable.group().path != near[path].group().path:
                raise InputError(
                    f"{netcdf.place(self.value)}: both {path} and {other} could be its {role}. Choose in a "
                    f"job file, as columns.{role} = {path!r}."
                )

    def _unlisted_level(
        self, near: Mapping[str, Variable], found: dict[str, Variable]
    ) -> dict[str, Variable]:
        """A depth beside points is their level, but one on a grid or a swath is the sea floor's."""
        across = self._along(*(found.get(role) for role in ("lon", "lat", *self._request.axes)))
        at_sea, choices = text_attribute(self.value, "standard_name").startswith("sea_"), []
        for name, variable in near.items():
            meaning = text_attribute(variable, "standard_name")
            words = f"{name} {meaning} {text_attribute(variable, 'long_name')}".lower()
            kind = cf.vertical_kind(variable) if netcdf.is_numeric(variable) and "/" not in name else ""
            named = (
                meaning in _LEVELS if meaning else cf.says(r"z|depth|pres(sure)?|height|alt(itude)?", name)
            )
            if (
                not (kind and named)
                or re.search(_NO_LEVEL, words)
                or any(variable is v for v in found.values())
            ):
                continue
            own = self._along(variable)
            of_air = meaning == "air_pressure" or (kind == "pressure" and not at_sea and "sea" not in meaning)
            # A station's barometer is an instrument of its own, and no level.
            if of_air and (at_sea or own - across <= self._along(found.get("time")) - across != set()):
                continue
            if len(across) < 2 or own - across:
                choices.append((-len(own), ("depth", "pressure", kind).index(kind), name))
        return {"level": near[min(choices)[2]]} if choices else {}

    def named(self, name: str) -> Variable:
        return named_variable(name, self._named, self._request)

    @property
    def _horizontal(self) -> set[str]:
        return self._along(*(self.roles.get(role) for role in ("lon", "lat", *self._request.axes)))

    @property
    def unplaced(self) -> list[str]:
        """The dimensions along which nothing tells the cells apart."""
        told = self._horizontal | self._along(*map(self.roles.get, ("level", "time", "id", "variable")))
        return [name for name, size in netcdf.lengths_of(self.value).items() if size > 1 and name not in told]

    def read(self, flags: tuple[str, ...] = ()) -> Reading:
        """Return this rank's rows, with the flags of the quality tests and the further `flags`."""
        request, source, found = self._request, self._request.source, self.roles
        if "time" not in found:
            source.refuse(("time_format", "time_units"), request.path, "a file with no time")
        for name in self.unplaced:
            raise InputError(
                f"{netcdf.place(self.value)}: no coordinate was found along its dimension {name}. "
                'Name one in the job file, such as columns = { lon = "X", lat = "Y", level = "Z" }.'
            )
        strided = self._horizontal if "variable" not in found else set()
        cells = Cells(self.value, request, strided, self._links)
        reading = cells.read(found)
        reading.thinned = bool(strided)
        if "variable" not in found:
            reading.table.variable = Labels.constant(self.value.name, cells.size)
        for name in source.columns.get("time", ())[1:]:  # each cell's delay after a reference time
            reading.table.time += cells.durations(self.named(name))
            request.ranks.meet()
        for sign, term in ((1, source.add), (-1, source.subtract)):
            if term:
                reading.table.value += (
                    sign * self._scale(self.named(term)) * cells.measurements(self.named(term))
                )
        for name in (*flags, *(test.column for test in source.quality)):
            reading.flags[name] = cells.flags(self.named(name))
        return reading

    def _scale(self, term: Variable) -> float:
        own, wanted = text_attribute(term, "units"), text_attribute(self.value, "units")
        if not (conversion := units.conversion(own, wanted)):
            raise InputError(
                f"{netcdf.place(term)} is in {own}, so it cannot be added to {self.value.name}, in {wanted}. "
                "Name another variable."
            )
        return conversion[0]
