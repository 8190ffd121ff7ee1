"""From a file's rows to observations: constants, missing codes, filters, and the checks on errors."""

import re
import sys
from collections import Counter
from dataclasses import replace
from fnmatch import fnmatchcase
from functools import partial

import numpy as np

from parsmenkf.errors import InputError, suggest
from parsmenkf.formats.observations import dates
from parsmenkf.formats.observations.calendars import NO_DATE
from parsmenkf.formats.observations.numbers import BadCell, NumberReader
from parsmenkf.formats.observations.reading import FileTeam, Reading, Request
from parsmenkf.formats.observations.roles import ERROR_ROLES, TEXT_ROLES
from parsmenkf.formats.observations.source import Quality, Source
from parsmenkf.kernels.arrays import Array
from parsmenkf.observations import set as reasons
from parsmenkf.observations.exchange import find_repeats
from parsmenkf.observations.set import Labels, Mask, ObservationSet
from parsmenkf.state import units
from parsmenkf.wording import plain

ALWAYS_MISSING = (
    *(-888888.0, 9.96921e36, 9.969209968386869e36),  # DART's code, and NetCDF's default fill
    *(-3.3687953e38, -3.36879526e38, -2147483643),  # IODA's
    *(sign * end for sign in (1, -1) for end in (3.4028235e38, 3.402823e38, 3.40282e38, 2147483647)),
    *(-2147483648, sys.float_info.max, -sys.float_info.max),  # the ends of the types
)
_USUAL_CODES = (
    *(sign * code for sign in (1, -1) for code in (99, 99.9, 99.99, 999, 999.9, 999.99, 9999, 9999.9, 99999)),
    *(-32768, -32767, -1e10, -1e34, 1e20, 1e30, 1e35, 1e36, 1e37),
)
_KNOWN_UNITS = ("K", "m", "m/s", "Pa", "%", "kg/m3", "mol/m3", "kg/m2")
_SEA_LEVELS = ("sealevel", "meansealevel", "msl")
_SMALLEST_ERROR, _LARGEST_ERROR = 1e-150, 1e150  # so that a variance and its inverse are finite


def is_code(numbers: Array, codes: tuple[float, ...]) -> Mask:
    with np.errstate(over="ignore"):  # a code that was stored in single precision is still that code
        single = np.array(codes, np.float32)
    return np.isin(numbers, [*codes, *single[np.isfinite(single)].tolist()])


def _set_constants(reading: Reading, request: Request) -> None:
    table, source = reading.table, request.source
    for role, constant in source.constants.items():
        if role in TEXT_ROLES:
            setattr(table, role, Labels.constant(str(constant), len(table)))
            reading.serial_ids &= role != "id"
            continue
        if role == "time":
            try:
                constant = dates.parse_dates([str(constant)], request.calendar)[0]
            except BadCell as bad:
                raise InputError(f"{source.place}: time cannot be {constant!r}. {bad}") from None
        if role == "level":
            for name in {"level_kind", "level_units", "datum"} - source.constants.keys():
                setattr(table, name, Labels.constant("", len(table)))
        if role in ERROR_ROLES:
            table.error_units = Labels.constant("", len(table))
        reading.set_numbers(role, np.full(len(table), float(constant)))


def _settle_datum(table: ObservationSet, source: Source) -> None:
    """A column that is only called datum may hold dates, or the datum of the positions or of the values."""
    if table.datum.names == ("",):
        return
    datum = table.datum.renamed(lambda name: reasons.SEA_LEVEL if plain(name) in _SEA_LEVELS else name)
    other = datum.where(lambda name: name not in ("", reasons.SEA_LEVEL))
    if source.columns.get("datum") and other.any():
        row = other.argmax()
        raise InputError(
            f"{table.place(row)}: the datum is {datum[row]!r}. Convert the levels, so that it is "
            f"{reasons.SEA_LEVEL!r} or empty."
        )
    table.datum = datum.renamed(lambda name: name * (name == reasons.SEA_LEVEL))


def _check_declared_units(reading: Reading, request: Request) -> None:
    for axis in ("lon", "lat"):
        declared = plain(reading.declared.get(axis, ""))
        if declared in ("rad", "radian", "radians"):
            reading.table.position[axis] = np.degrees(reading.table.position[axis].clip(-1e300, 1e300))
        elif re.fullmatch(r"(deg(ree)?s?)?(w|west|s|south)", declared):
            reading.table.position[axis] = -reading.table.position[axis]
    table = reading.table
    plane = [axis for axis in table.position if units.measures(reading.declared.get(axis, ""), "m")]
    for axis in plane:
        table.position[axis] *= units.factor(reading.declared[axis], reading.declared[plane[0]]) or 1
        table.position_units = Labels.constant(reading.declared[plane[0]], len(table))

    def std_units(error: str) -> str:
        """Brackets in a heading may hold a remark, as in "error (1 sigma)", so only known units count."""
        error = "%" if error.lower() in ("relative", "rel", "pct") else error
        if reading.variance and error != "%":
            error = re.sub(r"^\(?([^\W\d]+)\)?(\^|\*\*)?[2\u00b2]$|.*", lambda match: match[1] or "", error)
        known = units.is_declared(error) and any(units.conversion(error, like) for like in _KNOWN_UNITS)
        return error if known and not units.same_units(error, "1") else ""

    table.error_units = table.error_units.renamed(std_units)
    for error in filter(None, table.error_units.names):
        scales = {value: (units.conversion(error, value) or (0, 0))[0] for value in table.units.names}
        own = table.error_units.equals(error)
        if (rows := own & table.units.where(lambda value: abs(scales[value] - 1) > 1e-9)).any():  # noqa: B023
            raise InputError(
                f"{request.path}: the value is in {table.units[rows.argmax()]} but its error is in {error}. "
                "Give the error as a standard deviation in the units of the value."
            )
        table.error_units = table.error_units.with_name(own & table.units.where(units.is_declared), "")


def passes(flags: Labels | Array, test: Quality, table: ObservationSet) -> Mask:
    """Tell which rows' flags pass a quality test."""
    words = [code for code in test.keep if isinstance(code, str)]
    passed = np.zeros(len(table), bool)
    if isinstance(flags, Labels):
        passed = flags.where(words.__contains__)
        reader = NumberReader(None, None, (), settled=True)
        numbers, is_word = np.full(len(flags.names), np.nan), np.zeros(len(flags.names), bool)
        for code, name in enumerate(flags.names):
            try:
                numbers[code] = reader.read("flag", [name])[0]
            except BadCell:
                is_word[code] = True
        if (test.min, test.max) != (None, None) and (rows := np.flatnonzero(is_word[flags.codes])).size:
            raise InputError(
                f"{table.place(rows[0])}: {test.column} is {flags[rows[0]][:60]!r}, but min and max need "
                "numbers. List the good flags under keep instead."
            )
        flags = numbers[flags.codes]
    if test.bad_values or test.bad_bits:
        return ~is_code(flags, test.bad_values) & (np.nan_to_num(flags).astype(np.int64) & test.bad_bits == 0)
    if test.keep:
        numeric = [float(c) for c in test.keep if not isinstance(c, str) or re.fullmatch(r"-?\d+", c)]
        return passed | is_code(flags, tuple(numeric))
    low, high = -np.inf if test.min is None else test.min, np.inf if test.max is None else test.max
    return ((flags >= low) & (flags <= high)) | is_code(flags, (low, high))


def matches(name: str, pattern: str) -> bool:
    return name == pattern or fnmatchcase(name.lower(), pattern.lower())


def renamed(name: str, source: Source) -> str:
    fitting = (to for pattern, to in source.types.items() if matches(name, pattern))
    return source.types.get(name) or next(fitting, name)


def _select_types(table: ObservationSet, source: Source) -> None:
    held = table.variable
    if source.types:
        table.variable = held.renamed(partial(renamed, source=source))
    if source.only:
        wanted = [
            names.where(lambda name: any(matches(name, pattern) for pattern in source.only))
            for names in (held, table.variable)
        ]
        table.reject(~(wanted[0] | wanted[1]), reasons.NOT_SELECTED)


def _reject_missing(reading: Reading, source: Source) -> None:
    table = reading.table
    codes = (*ALWAYS_MISSING, *(code for code in source.missing if not isinstance(code, str)))
    table.value = np.where(is_code(table.value, codes), np.nan, table.value)
    if source.constants.keys().isdisjoint(ERROR_ROLES):
        table.error = np.where(is_code(table.error, codes), np.nan, table.error)
    table.level = np.where(is_code(table.level, ALWAYS_MISSING), np.nan, table.level)
    gaps = ~np.isfinite(table.value)
    if not source.needs_value:  # a product's gaps stay, but a table's row must lack its error too
        gaps &= "value" in reading.declared
        gaps &= np.isnan(table.error) & (not source.errors) if reading.legible else True
    table.reject(gaps, reasons.MISSING_VALUE)

    # A code such as -999 must not wrap round the globe to a real longitude.
    known = {
        axis: np.isfinite(at) & ~is_code(at, ALWAYS_MISSING) & (np.abs(at) <= 720 if axis == "lon" else True)
        for axis, at in table.position.items()
    }
    systems = [[known.pop(axis) for axis in ("lon", "lat") if axis in known], list(known.values())]
    if table.position:
        placed = np.any([np.all(system, axis=0) for system in systems if system], axis=0)
        table.reject(~placed | np.isinf(table.level), reasons.MISSING_POSITION)
    table.reject(table.time == NO_DATE, reasons.NO_SUCH_DATE)
    table.time = np.where(np.isfinite(table.time), table.time, np.nan)


def _warn_of_codes(table: ObservationSet, request: Request) -> None:
    """Point out a value that is a usual missing code and lies far from its variable's other values."""
    used, ranks = table.used, request.ranks
    suspect = used & is_code(table.value, _USUAL_CODES)
    names = sorted(set().union(*ranks.share(table.variable.select(suspect).compact().names)))[:100]
    if not names:
        return
    rests = (table.value[used & ~suspect & table.variable.equals(name)] for name in names)
    ranges = np.array(ranks.share([(rest.min(initial=np.inf), rest.max(initial=-np.inf)) for rest in rests]))
    far = np.zeros(len(table), bool)
    for index, name in enumerate(names):
        low, high, rows = (
            ranges[:, index, 0].min(),
            ranges[:, index, 1].max(),
            suspect & table.variable.equals(name),
        )
        with np.errstate(over="ignore", invalid="ignore"):
            reach, values = high - low + max(abs(low), abs(high)) / 2, table.value[rows]
            far[rows] = (
                (values < low - reach) | (values > high + reach) if low <= high else np.abs(values) >= 999
            )
    if far.any():
        code = table.value[far.argmax()]
        warning = (
            f"{table.place(far.argmax())}: the value {code:g} looks like a code for a missing one, but is "
            f"used as it stands. If it is a code, give missing = [{code:g}] in a job file."
        )
        ranks.warn(warning, "missing code")


def _settle_errors(reading: Reading, request: Request, held: Labels) -> None:
    """Make table.error a standard deviation, and refuse bad ones. `held` are the files' own names."""
    table, given, source = reading.table, reading.table.error, request.source
    std = np.sign(given) * np.sqrt(np.abs(given)) if reading.variance else given
    if source.constants.keys().isdisjoint(ERROR_ROLES):
        std = std * abs(source.scale)
    # An exact name wins, and then the first pattern that fits.
    for pattern in sorted(source.errors, key=lambda name: ("*" in name, name == "*"))[::-1]:
        named = partial(matches, pattern=pattern)
        rows = held.where(named) | table.variable.where(named)
        std, table.error_units = (
            np.where(rows, source.errors[pattern], std),
            table.error_units.with_name(rows, ""),
        )
    if reading.source and not source.drop_bad_errors:  # the ensemble may have no use for this variable
        table.reject(np.isnan(std), reasons.NO_ERROR)
    bad = ~((std >= _SMALLEST_ERROR) & (std <= _LARGEST_ERROR)) & table.used
    table.error = std
    table.reject(bad, reasons.BAD_ERROR)
    total = sum(request.ranks.share(int(bad.sum())))
    if source.drop_bad_errors or not bad.any():
        return
    row = bad.argmax()
    found = "absent" if np.isnan(given[row]) else f"{given[row]:g}"
    need = f"between {_SMALLEST_ERROR:g} and {_LARGEST_ERROR:g}" if given[row] > 0 else "positive"
    message = (
        f"{table.place(row)}: the error{' variance' * reading.variance} is {found}, but an observation error "
        f"must be {need}{f' ({total:,} rows have this fault)' * (total > 1)}. "
        "Correct it, or leave such rows out with drop_bad_errors = true in a job file."
    )
    if reading.legible or not request.listing:
        raise InputError(message)
    request.ranks.warn(f"{message} Until then an analysis refuses the file.", "bad error")


def _thinned(table: ObservationSet, step: int, ranks: FileTeam) -> Mask:
    """Choose every so many rows of each variable, so that interleaved variables all keep some."""
    order = np.argsort(table.variable.codes, kind="stable")
    codes = table.variable.codes[order]
    keep = np.zeros(len(table), bool)
    earlier = sum(map(Counter, ranks.share(table.variable.counts())[: ranks.rank]), Counter[str]())
    before = np.array([earlier[name] for name in table.variable.names], np.int64)[codes]
    keep[order] = (before + np.arange(len(table)) - np.searchsorted(codes, codes)) % step == 0
    return keep


def screen(readings: list[Reading], request: Request) -> list[Reading]:
    """Apply a source's keys to the parts of one file, and give each row its status."""
    source = request.source
    patterns = (*source.types, *source.only, *source.errors)
    own = {name for part in readings for name in part.table.variable.names if patterns}
    held = sorted(set().union(*request.ranks.share(own)) - {""})
    known = [*held, *source.types.values(), str(source.constants.get("variable", ""))]
    # A type may be absent from one day's file, so a name that matches nothing only earns a warning.
    for pattern in patterns if held else ():
        if not any(matches(name, pattern) for name in known):
            request.ranks.warn(
                f"{request.path} holds no {pattern!r}, which {source.place} names. "
                + suggest(pattern, held[:30])
            )
    for reading in readings:
        _screen(reading, replace(request, source=reading.source or source))
        request.ranks.meet()
    return readings


def _screen(reading: Reading, request: Request) -> None:
    source = request.source
    _set_constants(reading, request)
    _settle_datum(reading.table, source)
    request.ranks.meet()
    _check_declared_units(reading, request)
    request.ranks.meet()
    if source.thin > 1 and not reading.thinned:
        reading.keep(_thinned(reading.table, source.thin, request.ranks))
    table, held = reading.table, reading.table.variable
    _select_types(table, source)
    _reject_missing(reading, source)
    for test in source.quality:
        table.reject(~passes(reading.flags[test.column], test, table), reasons.QUALITY)
        request.ranks.meet()
    reading.flags = {}
    if (nameless := table.variable.equals("") & table.used).any():
        raise InputError(f"{table.place(nameless.argmax())}: the variable is empty. Name it in every row.")
    _warn_of_codes(table, request)
    with np.errstate(over="ignore"):
        _settle_errors(reading, request, held)
        if (source.scale, source.offset) != (1, 0):
            table.value = table.value * source.scale + source.offset
            table.reject(np.isinf(table.value), reasons.MISSING_VALUE)
            if "units" not in source.constants:  # the file's units no longer hold
                table.units = Labels.constant("", len(table))
            table.error_units = Labels.constant("", len(table))


def reject_duplicates(table: ObservationSet, serial_ids: Mask) -> None:
    """Reject each used row that repeats an earlier one in every canonical column. Collective."""
    ids = Labels(np.where(serial_ids, np.int32(len(table.id.names)), table.id.codes), (*table.id.names, "\0"))
    apart = ("status", "origin", "number", "source", "type", "salinity", "offered")
    columns = {name: column for name, column in table.columns().items() if name not in apart}
    table.reject(find_repeats(table.team, columns | {"id": ids}, table.used), reasons.DUPLICATE)
