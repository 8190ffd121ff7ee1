"""What a NetCDF file observes: by the job file's word, else as a known product, else by its standard names.

The TOML files in this folder describe the products, in the words of [[observations]]. No Python names one.
Besides those words:

- A name may list choices between bars. What a file lacks is done without, but for the value and `add`.
- `each = { NAME = "variable" }` repeats a table with each NAME in place of {}.
- `where` lists tests like those of `quality`. The first that the file allows chooses the rows to read.
- `own_error` is a warning for when the errors are taken from the file.
"""

import json
import re
import tomllib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from parsmenkf.errors import InputError
from parsmenkf.formats import netcdf
from parsmenkf.formats.netcdf import Dataset, Variable, text_attribute
from parsmenkf.formats.observations import roles, screening
from parsmenkf.formats.observations.cells import all_variables, attribute_numbers, named_variable
from parsmenkf.formats.observations.reading import Reading, Request
from parsmenkf.formats.observations.source import Quality, Source, parse_source, quality_tests
from parsmenkf.formats.observations.variable import ObservedVariable, declared_role, nearest_first, referred
from parsmenkf.observations import names
from parsmenkf.observations.set import Labels
from parsmenkf.state import cf, units
from parsmenkf.state.conventions import Sign
from parsmenkf.state.header import Header

_BAD = r"(?<!not_)(?<!no_)(bad|fail|suspect|missing|question|invalid|reject|poor|doubt|erroneous|not_good)"
_NO_QUANTITY = r"(platform|sensor|projection)_\w+|\w*(flag|time|_id|_name|_angle)|realization|\w+ \w+"
_ANOMALY = r"(.*[\W_])?(sla|ssha)([\W_].*)?|.*(height|level).anomaly.*|sea_surface_height_above_sea_level"
_USUAL_SALINITY = 35.0


@dataclass(frozen=True)
class _Offer:
    """Some rows that a file gives unasked."""

    source: Source  # its constant `variable` names them
    where: tuple[Quality, ...] = ()
    own_error: str = ""

    @property
    def variable(self) -> str:
        return str(self.source.constants["variable"])


@cache
def _products() -> list[dict[str, Any]]:
    return [tomllib.loads(path.read_text("utf-8")) for path in sorted(Path(__file__).parent.glob("*.toml"))]


def _recognised(dataset: Dataset, variables: Mapping[str, Any], path: Path) -> dict[str, Any] | None:
    header = Header(path, netcdf.attributes(dataset), variables, dict.fromkeys(dataset.dimensions, 0))
    return next(
        (p for p in _products() if any(Sign(**sign).shows_in([header]) for sign in p["recognise"])), None
    )


def _tables(product: Mapping[str, Any]) -> Iterator[dict[str, Any]]:
    for table in product["observations"]:
        for name, variable in table.get("each", {"": table.get("variable")}).items():
            keys = json.loads(json.dumps(table).replace("{}", name))
            yield {key: given for key, given in keys.items() if key != "each"} | {"variable": variable}


def _described(product: Mapping[str, Any], variables: Mapping[str, Variable], path: Path) -> Iterator[_Offer]:
    """Of the tables that would give the same rows, the first that the file allows counts."""

    def held(choices: str, among: Mapping[str, Variable]) -> str | None:
        return next((name for name in choices.split("|") if name in among), None)

    def tests(given: tuple[Quality, ...]) -> tuple[Quality, ...]:
        return tuple(replace(test, column=name) for test in given if (name := held(test.column, visible)))

    done = []
    for keys in _tables(product):
        where, own_error = (
            quality_tests(keys.pop("where")) if "where" in keys else (),
            keys.pop("own_error", ""),
        )
        source = parse_source(keys | {"files": str(path)}, product["name"], Path())
        if not (value := held(source.columns["value"][0], variables)) or (keys["variable"], where) in done:
            continue
        done.append((keys["variable"], where))
        visible = nearest_first(variables[value], variables)
        found = {
            role: tuple(filter(None, (held(n, visible) for n in own))) for role, own in source.columns.items()
        }
        source = replace(
            source,
            columns={role: own for role, own in found.items() if own or not source.columns[role]}
            | {"value": (value,)},
            quality=tests(source.quality),
            add=source.add and (held(source.add, visible) or source.add),
            subtract=source.subtract and held(source.subtract, visible),
        )
        yield _Offer(source, tests(where)[:1], own_error)


def _flag_test(name: str, flag: Variable) -> Iterator[Quality]:
    meanings = text_attribute(flag, "flag_meanings").lower().split()
    codes, masks = (attribute_numbers(flag, attribute) for attribute in ("flag_values", "flag_masks"))
    if bad := [int(c) for c, word in zip(codes or masks, meanings, strict=False) if re.search(_BAD, word)]:
        if not masks:
            yield Quality(name, bad_values=tuple(bad))
        elif not codes or codes == masks:
            yield Quality(name, bad_bits=sum(set(bad)))


def _standard(variables: Mapping[str, Variable], request: Request) -> Iterator[_Offer]:
    """Yield each measured variable that has a standard name, with the error and the flags that it lists."""
    for path, value in variables.items():
        meaning = text_attribute(value, "standard_name")
        if not meaning or cf.says(_NO_QUANTITY, meaning) or not netcdf.is_numeric(value):
            continue
        if value.dimensions in ((), (value.name,)) or cf.horizontal_role(value) in ("lon", "lat"):
            continue
        if declared_role(value) == "level" and not cf.says(
            r"\w*(air_pressure|flux|velocity|stress)\w*", meaning
        ):
            continue
        visible = nearest_first(value, variables)
        if any(value is visible[n] for v in variables.values() for n in referred(v, "coordinates", visible)):
            continue
        source = Source((), columns={"value": (path,)}, constants={"variable": meaning})
        placed = ObservedVariable(
            value, variables, replace(request, source=_overridden(source, request.source))
        )
        if placed.unplaced or text_attribute(value, "axis"):
            continue
        columns, quality = dict(source.columns), list[Quality]()
        for role, variable in placed.roles.items():
            for name in referred(variable, "ancillary_variables", visible):
                if not placed.fits(visible[name]):
                    continue
                quality += _flag_test(name, visible[name])
                if role == "value" and text_attribute(visible[name], "standard_name").endswith(
                    " standard_error"
                ):
                    columns["error"] = (name,)
        yield _Offer(replace(source, columns=columns, quality=tuple(quality)))


def _overridden(product: Source, job: Source, elsewhere: frozenset[str] = frozenset()) -> Source:
    """The job's keys win. Its test of a flag replaces the product's, unless that flag is of other rows."""
    columns = {role: own for role, own in product.columns.items() if not roles.is_settled(role, job)}
    own = {test.column for test in product.quality}
    tests = [test for test in job.quality if test.column in own or test.column not in elsewhere]
    kept = [test for test in product.quality if all(test.column != other.column for other in tests)]
    return replace(
        job,
        columns=columns | dict(job.columns),
        quality=(*kept, *tests),
        add=product.add if job.add is None else job.add,
        subtract=product.subtract if job.subtract is None else job.subtract,
    )


def _settle_anomaly(
    source: Source, job: Source, value: Variable, name: str, known: Mapping[str, Any]
) -> Source:
    """A sea level anomaly meets a height only with a mean dynamic topography, and an anomaly only without."""
    words = (value.name, text_attribute(value, "standard_name"), text_attribute(value, "long_name"))
    if job.add is not None or not any(cf.says(_ANOMALY, word) for word in words):
        return source
    name = str(job.constants.get("variable") or screening.renamed(name, job))
    if cf.says(_ANOMALY, name) or (job.offset and source.add not in known):
        return replace(source, add=None)
    if source.add in known or not (source.add or names.may_be(name, "sea_surface_height")):
        return source
    raise InputError(
        f"{netcdf.place(value)} is an anomaly, which needs a mean dynamic topography to be compared with "
        f'{name}. Name one of the file under [[observations]], as add = "mdt". If the ensemble\'s own '
        'quantity is an anomaly, such as sla = "zeta - mdt" under [ensemble.derived], give that as the '
        "variable, with add = false."
    )


def _read_offer(
    offer: _Offer, source: Source, variables: Mapping[str, Variable], request: Request
) -> Reading:
    value = variables[source.columns["value"][0]]
    source = _settle_anomaly(source, request.source, value, offer.variable, nearest_first(value, variables))
    observed = ObservedVariable(value, variables, replace(request, source=source))
    reading = observed.read(tuple(test.column for test in offer.where))
    for test in offer.where:
        reading.keep(screening.passes(reading.flags[test.column], test, reading.table))
    table, reading.source = reading.table, source
    table.variable = Labels.constant(offer.variable, len(table))
    table.offered[:] = not (source.only or "variable" in source.constants)
    level = observed.roles.get("level")
    if level is not None and "lat" in table.position and "level_kind" not in source.constants:
        unit = str(source.constants.get("level_units", reading.declared["level"]))
        at_sea = "sea_water" in f"{offer.variable} {text_attribute(level, 'standard_name')}"
        if (
            at_sea
            and units.measures(unit, "dbar")
            and text_attribute(level, "standard_name") != "air_pressure"
        ):
            import gsw

            pressure = table.level * (units.factor(unit, "dbar") or 1)
            depth = 0 - gsw.z_from_p(pressure.clip(0), table.position["lat"].clip(-90, 90))
            reading.set_numbers("level", depth, "m")
            table.level_kind = Labels.constant("depth", len(table))
            reading.source = replace(
                source, constants={k: v for k, v in source.constants.items() if k != "level_units"}
            )
    from_file = (
        "error" in observed.roles
        and not request.listing
        and not any(
            screening.matches(name, pattern)
            for pattern in source.errors
            for name in (offer.variable, screening.renamed(offer.variable, source))
        )
    )
    if offer.own_error and from_file and any(request.ranks.share(bool(np.isfinite(table.error).any()))):
        request.ranks.warn(f"{request.source.place}: {offer.own_error}")
    return reading


def _set_salinities(readings: list[tuple[str, Reading]]) -> None:
    """Give each temperature in situ the sound salinity of its own cell, or else the ocean's usual one."""
    for temperature in (reading.table for name, reading in readings if name == "sea_water_temperature"):
        temperature.salinity[:] = _USUAL_SALINITY
        for name, reading in readings:
            table, tests = reading.table, reading.source.quality if reading.source else ()
            if names.may_be(name, "sea_water_salinity"):
                sound = [screening.passes(reading.flags[test.column], test, table) for test in tests]
                rows = np.flatnonzero(np.all([table.value > 0.05, table.value < 50, *sound], axis=0))
                _, at, own = np.intersect1d(temperature.number, table.number[rows], True, True)
                temperature.salinity[at] = table.value[rows[own]]


def _read_named(value: Variable, variables: Mapping[str, Variable], request: Request) -> Reading:
    source = request.source
    observed = ObservedVariable(value, variables, request)
    _settle_anomaly(source, source, value, value.name, {})
    if not ({*roles.ERROR_ROLES} & {*observed.roles, *source.constants} or source.errors):
        raise InputError(
            f"{request.path} gives no error for {value.name}. Give error = STD or columns.error."
        )
    return observed.read()


def read_products(dataset: Dataset, request: Request) -> list[Reading]:
    job, variables = request.source, all_variables(dataset)
    job.refuse(("decimal",), request.path, "NetCDF")
    if job.columns.get("value"):
        return [_read_named(named_variable(job.columns["value"][0], variables, request), variables, request)]
    product, asked = _recognised(dataset, variables, request.path), str(job.constants.get("variable", ""))
    offers = list(_described(product, variables, request.path)) if product else []
    for name in ("value", asked):
        if name in variables and all(offer.variable != name for offer in offers):
            return [_read_named(variables[name], variables, request)]
    offers = offers if product else list(_standard(variables, request))
    flags = frozenset(test.column for offer in offers for test in offer.source.quality)
    offers = [offer for offer in offers if offer.variable == asked] or offers
    offered = list(dict.fromkeys(offer.variable for offer in offers))
    if asked and len(offered) > 1:
        raise InputError(
            f"{job.place}: {request.path} gives {', '.join(offered)}, which cannot all be {asked}. In place "
            f'of variable, rename one with types = {{ {offered[0]} = "{asked}" }}.'
        )
    if not offers:
        fields = [name for name, variable in variables.items() if variable.dimensions not in ((), (name,))]
        raise InputError(
            f"{request.path} is no known product and places no variable that has a standard name, so a "
            "job file must say what it observes: give columns.value and the error under [[observations]]. It "
            f"holds {', '.join(fields[:12]) or 'none'}."
        )
    readings = [
        (offer.variable, _read_offer(offer, _overridden(offer.source, job, flags), variables, request))
        for offer in offers
    ]
    _set_salinities(readings)
    return [reading for _, reading in readings]
