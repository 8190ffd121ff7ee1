"""Observations into the units of the ensemble, and into its kind of sea temperature."""

import re

import numpy as np

from parsmenkf.errors import InputError
from parsmenkf.kernels.arrays import Indices, Mask
from parsmenkf.listener import Warn
from parsmenkf.observations import names
from parsmenkf.observations.set import Labels, ObservationSet
from parsmenkf.state import units
from parsmenkf.state.description import StateDescription
from parsmenkf.state.fields import Field

_SEA_TEMPERATURES = ("sea_water_temperature", "sea_water_potential_temperature", "sea_surface_temperature")
_POTENTIAL = _SEA_TEMPERATURES[1]
_SPEEDS = "eastward_wind northward_wind wind_speed eastward_sea_water_velocity northward_sea_water_velocity"
# The units of a CF name that declares none, and the range that most values must lie in for that to hold.
_USUAL = {
    "air_temperature": ("K", 100, np.inf),
    "specific_humidity": ("kg/kg", -0.1, 0.1),
    "surface_air_pressure": ("Pa", 2000, np.inf),
    "sea_water_salinity": ("psu", 0.05, np.inf),
    "sea_surface_height": ("m", -np.inf, np.inf),
    **dict.fromkeys(_SEA_TEMPERATURES, ("degC", -np.inf, 100)),
    **dict.fromkeys(_SPEEDS.split(), ("m/s", -np.inf, np.inf)),
}
_PERCENTAGES = r"rh|hum|hur|conc|frac|ice|sic|cover|cloud|albedo|sat"


def assume_units(table: ObservationSet, rows: Indices, name: str, field: Field, warn: Warn) -> None:
    """Give units to the rows of a quantity or type `name` that declare none. Collective.

    Where the values do not suit the usual units, they are left to be in the field's.
    """
    rows = rows[~table.units.where(units.is_declared)[rows]]
    values = table.value[rows[table.used[rows]]]

    def mostly(low: float, high: float) -> bool:
        counts = np.array([np.sum((values >= low) & (values <= high)), len(values)], np.float64)
        inside, total = table.team.reduce(counts, "SUM")
        return bool(2 * inside > total)

    assumed = ""
    if any(names.may_be(name, quantity) for quantity in _SEA_TEMPERATURES) and mostly(250, 330):
        assumed = (
            "K" if units.measures(field.units, "degC") and not names.may_be(name, "air_temperature") else ""
        )
    elif name.endswith("SALINITY") and _is_salinity(field) and mostly(1e-3, 0.05):
        if units.is_declared(field.units) and units.same_units(field.units, "psu", True):
            assumed = "kg/kg"
            warn(
                f"The values of {name} are below 0.05, so they are taken in kg/kg, as DART often writes "
                f'them. If the water is that fresh, give them a table with only = "{name}" and units = "psu".'
            )
    elif name in _USUAL and mostly(*_USUAL[name][1:]):
        assumed = _USUAL[name][0]
    if assumed and not units.same_units(assumed, field.units, _is_salinity(field)):
        table.units = table.units.with_name(rows, assumed)


def assume_usual_units(table: ObservationSet, rows: Mask, description: StateDescription) -> None:
    """Give the units of their CF names to rows that declare none, and have no values to judge by."""
    rows = rows & ~table.units.where(units.is_declared)
    for name in sorted((_USUAL.keys() - description.fields.keys()).intersection(table.variable.names)):
        table.units = table.units.with_name(rows & table.variable.equals(name), _USUAL[name][0])


def convert_back(
    table: ObservationSet, rows: Indices, field: Field, declared: Labels, description: StateDescription
) -> None:
    """Take rows from the field's units to those `declared` for them, or else to their CF name's."""
    for code in np.unique(table.variable.codes[rows]):
        name, named = table.variable.names[code], rows[table.variable.codes[rows] == code]
        usual = _USUAL[name][0] if name in _USUAL and units.is_declared(field.units) else ""
        given = declared.renamed(lambda unit: unit if units.is_declared(unit) else usual)  # noqa: B023
        for unit, own in () if name in description.fields else _groups(given, named):
            if not units.same_units(unit, field.units, salinity := _is_salinity(field)):
                if not (conversion := units.conversion(field.units, unit, salinity)):
                    continue
                table.value[own] = table.value[own] * conversion[0] + conversion[1]
                table.error[own] *= abs(conversion[0])
            table.units = table.units.with_name(own, unit)


def _is_salinity(field: Field) -> bool:
    words = " ".join(str(field.attributes.get(name, "")) for name in ("standard_name", "long_name"))
    named = any(names.may_be(field.name, f"sea_{where}_salinity") for where in ("water", "surface"))
    return (
        named
        or units.is_practical(field.units)
        or bool(re.search("sali?[nt]", f"{field.name} {words}", re.I))
    )


def _groups(labels: Labels, rows: Indices) -> list[tuple[str, Indices]]:
    """Return each text that is declared in some rows, with those rows, in order of appearance."""
    firsts = np.sort(rows[np.unique(labels.codes[rows], return_index=True)[1]])
    declared = [row for row in firsts if units.is_declared(labels[row])]
    return [(labels[row], rows[labels.codes[rows] == labels.codes[row]]) for row in declared]


def convert_values(table: ObservationSet, rows: Indices, field: Field, may_convert: bool) -> None:
    """Bring values and errors into the field's units. Only a used row is refused for its units."""
    salinity, used = _is_salinity(field), table.used
    for unit, own in _groups(table.units, rows):
        if units.same_units(unit, field.units, salinity):
            continue
        if may_convert and (conversion := units.conversion(unit, field.units, salinity)):
            table.value[own] = table.value[own] * conversion[0] + conversion[1]
            table.error[own[table.error_units.equals("")[own]]] *= abs(conversion[0])
            table.units = table.units.with_name(own, field.units)
        elif used[own].any():
            raise InputError(
                f"{table.place(own[used[own].argmax()])}: the value is in {unit!r}, but the ensemble's "
                f"{field.name} is in {field.units!r}. Convert it, as scale and offset in a job file do. If "
                f'the two mean the same, set units = "{field.units}" there.'
            )
    for unit, own in _groups(table.error_units, rows):
        conversion = units.conversion(unit, field.units, salinity)
        if units.same_units(unit, "%"):  # of the value, unless the value is a percentage itself
            declared = units.is_declared(field.units)
            absolute = (
                units.same_units(field.units, "%") if declared else re.search(_PERCENTAGES, field.name, re.I)
            )
            conversion = conversion if absolute else None
        if conversion:
            table.error[own] *= abs(conversion[0])
            table.error_units = table.error_units.with_name(own, "")
        elif used[own].any():
            raise InputError(
                f"{table.place(own[used[own].argmax()])}: the error is in {unit!r}, but the ensemble's "
                f"{field.name} is in {field.units or 'no declared units'}. Give the error as a standard "
                "deviation in the units of the value, and not as a part of it."
            )


def convert_positions(table: ObservationSet, description: StateDescription) -> None:
    """Bring the positions along a plane's axes into the units of the grid's."""
    if not any(table.position_units.names):
        return
    grids = [field.horizontal for field in description.fields.values() if field.horizontal]
    wanted = {
        axis: str(c.attributes.get("units", ""))
        for grid in grids[::-1]
        for c, axis in zip(grid.coordinates, grid.axes, strict=False)
    }
    for unit, rows in _groups(table.position_units, np.arange(len(table))):
        for axis in (axis for axis in wanted if axis in table.position and axis not in ("lon", "lat")):
            if (factor := units.factor(unit, wanted[axis])) is None:
                raise InputError(
                    f"{table.place(rows[0])}: {axis} is in {unit}, but the grid's is in {wanted[axis]}. Give "
                    "the positions in the units of the grid."
                )
            table.position[axis][rows] *= factor
    table.position_units = Labels.constant("", len(table))


def convert_temperatures(
    table: ObservationSet, rows: Indices, field: Field, description: StateDescription
) -> None:
    """Where the ensemble holds a potential or conservative temperature and no salinity, use the rows' own."""
    rows = rows[(table.salinity[rows] > 0) & table.level_kind.equals("depth")[rows]]
    operands = field.formula.fields if field.formula else (field.name,)
    if not len(rows) or len(operands) != 1 or not {"lon", "lat"} <= table.position.keys():
        return
    stored = description.fields[operands[0]]
    words = str(
        stored.attributes.get("standard_name") or f"{stored.name} {stored.attributes.get('long_name')}"
    )
    potential = description.derived.get(_POTENTIAL)
    by_model = potential is not None and words != _SEA_TEMPERATURES[0] and potential.values.fields == operands
    conservative = re.search("conservative|bigtheta", words, re.I)
    if not (conservative or by_model or re.search("potential|theta", words, re.I)):
        return
    import gsw

    lon, lat, unit = (
        table.position["lon"][rows],
        table.position["lat"][rows].clip(-90, 90),
        table.units[rows[0]],
    )
    metres = np.array([units.factor(own, "m") or 1 for own in table.level_units.names])
    depth = table.level[rows] * metres[table.level_units.codes[rows]]
    scale, offset = units.conversion(unit, "degC") or (1, 0)
    with np.errstate(invalid="ignore"):
        pressure = gsw.p_from_z(-depth.clip(0), lat)
        salinity = gsw.SA_from_SP(table.salinity[rows], pressure, lon, lat.clip(-86))
        convert = gsw.CT_from_t if conservative else gsw.pt0_from_t
        values = (convert(salinity, table.value[rows] * scale + offset, pressure) - offset) / scale
    table.value[rows] = np.where(np.isfinite(values), values, table.value[rows])
    if by_model and not conservative and potential and units.same_units(potential.units, field.units):
        table.variable = table.variable.with_name(rows, _POTENTIAL)
