"""The pressure at a station, which seldom stands at the altitude of the model's ground."""

from dataclasses import dataclass, replace

import numpy as np

from parsmenkf.errors import InputError
from parsmenkf.kernels.arrays import Indices, Mask
from parsmenkf.listener import Warn
from parsmenkf.observations.forward import FAILED, OFF_GROUND, Members, Predictions, Sites
from parsmenkf.observations.interpolation import Interpolation
from parsmenkf.observations.levels import ON_AXIS
from parsmenkf.observations.names import state_variable
from parsmenkf.observations.set import SEA_LEVEL, Labels, ObservationSet
from parsmenkf.state import expressions, units
from parsmenkf.state.description import StateDescription
from parsmenkf.state.expressions import Expression, Unfit
from parsmenkf.state.scope import onto

PRESSURE, GROUND, TEMPERATURE = "surface_air_pressure", "surface_altitude", "surface_virtual_temperature"
_GRAVITY, _GAS, _LAPSE = 9.80665, 287.04, 0.0065  # m s-2, J kg-1 K-1 and K m-1


@dataclass(frozen=True)
class StationPressure(Interpolation):
    """p = ps exp(-g dz / (R Tv)), for a station dz above the ground, and the mean Tv of the air between."""

    def locate(self, table: ObservationSet, rows: Indices, warn: Warn) -> Sites:
        raised = _raised(table)[rows]
        levels = table.level.copy()
        levels[rows[raised]] = np.nan
        bare = replace(table, level=levels)
        plain = super().locate(bare, rows, warn)
        table.status = bare.status
        sites = np.zeros(len(rows), [*plain.dtype.descr, ("metres", "f8"), ("from_sea", "?")])
        for name in plain.dtype.names or ():
            sites[name] = plain[name]
        factors = [units.factor(name, "m") or np.nan for name in table.level_units.names]
        metres = table.level[rows] * np.take(factors, table.level_units.codes[rows])
        if (odd := raised & np.isnan(metres)).any():
            row = rows[odd.argmax()]
            raise InputError(
                f"{table.place(row)}: an altitude cannot be in {table.level_units[row]!r}. Correct that."
            )
        sites["metres"] = np.where(raised, metres, np.nan)
        sites["from_sea"] = (
            raised & (~table.level_kind.equals("height") | table.datum.equals(SEA_LEVEL))[rows]
        )
        for name, wanted in ((GROUND, sites["from_sea"]), (TEMPERATURE, raised)):
            if wanted.any():
                self._surface(name, table.place(rows[wanted.argmax()]))
        return sites

    def fields(self, sites: Sites) -> tuple[str, ...]:
        needed = [GROUND] * sites["from_sea"].any().item() + [TEMPERATURE] * _any_raised(sites)
        return (*super().fields(sites), *(own for name in needed for own in self._surface(name).fields))

    def predict(self, sites: Sites, members: Members) -> Predictions:
        values, verdicts = super().predict(sites, members)

        def surface(name: str, rows: Mask) -> Predictions:
            chosen = sites[rows]
            chosen["kind"] = ON_AXIS
            return Interpolation(self.description, self.field, self._surface(name)).predict(chosen, members)

        rise, raised = sites["metres"][:, None] + np.zeros_like(values), ~np.isnan(sites["metres"])
        if (from_sea := sites["from_sea"]).any():
            ground, unknown = surface(GROUND, from_sea)
            rise[from_sea] -= ground
            verdicts[from_sea] = np.maximum(verdicts[from_sea], FAILED * (unknown > 0))
        if raised.any():
            temperature, unknown = surface(TEMPERATURE, raised)
            with np.errstate(all="ignore"):
                between = temperature - _LAPSE * rise[raised] / 2
                values[raised] *= np.exp(-_GRAVITY * rise[raised] / (_GAS * between))
            failed = (unknown > 0) | ~np.isfinite(values[raised]).all(axis=1)
            far = (np.abs(rise[raised]) > self.description.station_limit).any(axis=1)
            verdicts[raised] = np.where(verdicts[raised], verdicts[raised], np.where(far, OFF_GROUND, failed))
        return values, verdicts

    def _surface(self, name: str, place: str = "") -> Expression:
        """Return the ground's altitude in m, or the temperature there in K, at the pressure's points."""
        description, unit = self.description, "m" if name == GROUND else "K"
        try:
            if name in description.variables and name not in description.fields:
                values = description.variables[name].viewed(self.field.meets).expression
                return onto(values, self.field, False)
            if name not in description.fields and name not in description.derived:
                raise Unfit(description.undefined.get(name, "The files have none."))
            own = description.quantity(name)
            return onto(expressions.convert(replace(own.values, units=own.units), unit), self.field, False)
        except Unfit as cause:
            raise InputError(
                f"{place} is a station with an altitude, so its pressure needs the model's {name}. {cause} "
                f'A job can name it in {unit}, as {name} = "FORMULA" under [ensemble.derived]. With no '
                "altitude, a station is taken to stand on the model's ground."
            ) from None


def name_stations(names: Labels, table: ObservationSet, description: StateDescription, warn: Warn) -> Labels:
    """Return the state's `names` for the rows, with CF's own for a pressure that comes with an altitude."""

    def is_pressure(name: str) -> bool:
        return state_variable(name, {PRESSURE: PRESSURE}) == PRESSURE

    def stored_pressure(name: str) -> bool:
        own = (
            description.fields[name].attributes.get("standard_name", "")
            if name in description.fields
            else "-"
        )
        return state_variable(PRESSURE, {name: own}) == name and name != PRESSURE

    stored = names.where(stored_pressure)
    if not stored.any() or not (stored := stored & _raised(table)).any():
        return names
    meant = stored & table.variable.where(is_pressure) & (PRESSURE in description.derived)
    if (left := stored & ~meant & table.used).any():
        warn(
            f"{table.place(left.argmax())} has an altitude, but observes {names[left.argmax()]} as it is "
            f"stored, on the model's ground. Observe {PRESSURE} to allow for the difference."
        )
    both = Labels.join([names, Labels.constant(PRESSURE, 1)])
    return both.select(np.where(meant, len(names), np.arange(len(names))))


def check_limit(description: StateDescription) -> None:
    if not all(name in description.derived or name in description.variables for name in (PRESSURE, GROUND)):
        raise InputError(
            f"station_limit does nothing, since {description.path} gives no {PRESSURE} with a {GROUND}. "
            "Leave it out."
        )


def _raised(table: ObservationSet) -> Mask:
    """DART gives a surface observation the station's altitude as its level."""
    return table.level_kind.where(("altitude", "height", "surface").__contains__) & ~np.isnan(table.level)


def _any_raised(sites: Sites) -> bool:
    return bool((~np.isnan(sites["metres"])).any())
