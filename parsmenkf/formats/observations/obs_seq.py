"""DART's ASCII observation sequences.

Fortran writes them list-directed, so only the order of the words is fixed, not their lines. A record is:
OBS key, copies, QC fields, three links, obdef, a location, kind, a type, the type's own words, seconds,
days, the error variance.
"""

import re
from array import array
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from parsmenkf.errors import InputError, suggest
from parsmenkf.formats.observations import calendars, dates, text
from parsmenkf.formats.observations.names import ANY_VARIABLE
from parsmenkf.formats.observations.reading import Reading, Request
from parsmenkf.formats.observations.roles import plain
from parsmenkf.formats.observations.table import Labels, ObservationTable
from parsmenkf.kernels.arrays import Array

_LONGEST_RECORD = 10_000_000  # characters
_RECORD = re.compile(r"\n[ \t]*OBS(?=[ \t\d])")
_HEADER = re.compile(
    r"\s*obs_sequence\s+(?:obs_(?:type|kind)_definitions\s+(?P<count>\d{1,9})\s(?P<types>[^:]*))?"
    r"num_copies:\s*(?P<copies>\d{1,18})\s+num_qc:\s*(?P<qc>\d{1,18})\s+"
    r"num_obs:\s*(?P<size>\d{1,18})\s+max_num_obs:\s*\d+[ \t]*\n"
    r"(?P<names>.*?)[ \t]*first:\s*-?\d+\s+last:\s*-?\d+\s*",
    re.DOTALL,
)
# The numbers in each kind of location. Those of the sphere are radians; the fourth is a vertical code.
_LOCATIONS = {"loc1d": 1, "loc2d": 2, "loc2s": 2, "loc3d": 4, "loc3dxyz": 3}
_VERTICAL = {
    -2: ("", ""),
    -1: ("surface", "m"),
    1: ("model level", ""),
    2: ("pressure", "Pa"),
    3: ("height", "m"),
    4: ("scale height", ""),
}
_MISSING = -888888.0
_QC_THRESHOLD = 3  # DART's default input_qc_threshold
_AGAIN = "Fetch or write the file again."


@dataclass(frozen=True)
class _Header:
    types: dict[int, str]
    copies: list[str]
    flags: list[str]
    size: int


def _records(blocks: Iterable[list[str]], request: Request) -> Iterator[str]:
    """Yield the header, then the text of each record after its OBS."""
    rest = ""
    for lines in blocks:
        *whole, rest = _RECORD.split(rest + "\n".join(lines) + "\n")
        yield from whole
        if len(rest) > _LONGEST_RECORD:
            raise InputError(
                f"{request.path} has a header or a record of over {_LONGEST_RECORD:,} characters. {_AGAIN}"
            )
    yield rest


def _read_header(words: str, request: Request) -> _Header:
    match = _HEADER.fullmatch(words)
    if not match:
        raise InputError(f"{request.path}: its obs_seq header is damaged or cut short. {_AGAIN}")
    pairs = (match["types"] or "").split()
    if len(pairs) != 2 * int(match["count"] or 0) or not all(re.fullmatch(r"\d{1,9}", n) for n in pairs[::2]):
        raise InputError(f"{request.path}: its table of types does not hold the {match['count']} it claims.")
    copies, fields = int(match["copies"]), int(match["copies"]) + int(match["qc"])
    names = [" ".join(name.split()) for name in match["names"].split("\n")[:-1]]
    if len(names) != fields:
        names = [name for name in names if name]
    if len(names) != fields:
        raise InputError(
            f"{request.path}: its header claims {fields:,} copies and QC fields "
            f"but names {len(names)}. {_AGAIN}"
        )
    if not copies and int(match["size"]):
        raise InputError(
            f"{request.path} defines observations but holds no values, as an obs_seq.in does. "
            "Give the obs_seq.out that was made from it."
        )
    types = dict(zip(map(int, pairs[::2]), pairs[1::2], strict=True))
    return _Header(types, names[:copies], names[copies:], int(match["size"]))


def _field(name: str, header: _Header, request: Request) -> int:
    names = header.copies + header.flags
    for index, known in enumerate(names):
        if plain(known) == plain(name):
            return index
    raise InputError(
        f"{request.path} has no copy or QC field {name!r}, which {request.source.place} names. "
        + suggest(name, header.copies[:6] + header.flags)
    )


def _value_copy(header: _Header, request: Request) -> int:
    if named := request.source.columns.get("value"):
        return _field(named[0], header, request)
    observed = [index for index, name in enumerate(header.copies) if "observation" in name.lower()]
    if not observed and len(header.copies) > 1:
        raise InputError(
            f"{request.path}: none of its copies is called an observation. Choose one in a job file, "
            f"such as columns.value = {header.copies[0]!r}."
        )
    return observed[0] if observed else 0


def _plain_words(record: str) -> list[str]:
    """Undo what some compilers write: commas, 3*-1 for a repeat, and 1.0D+00 or 1.0-100 for an exponent."""
    words = []
    for word in record.replace(",", " ").split():
        repeat = re.fullmatch(r"(\d{1,4})\*(.+)", word)
        number = re.sub(r"^([-+]?\d*\.\d*)(?:[dD]|(?=[-+]\d{3}$))", r"\1e", repeat[2] if repeat else word)
        words += [number] * (int(repeat[1]) if repeat else 1)
    return words


class _Body:
    """Gathers from each record: key, type, seconds, days, variance, the location and the wanted fields."""

    def __init__(self, header: _Header, fields: list[int]) -> None:
        self._obdef = len(header.copies) + len(header.flags) + 4
        self._fields = [field + 1 for field in fields]
        self.location = ""
        self.numbers = array("d")
        self.size = 0

    def add(self, words: list[str]) -> None:
        """Raises ValueError or IndexError, and then adds nothing."""
        at = self._obdef
        if words[at] != "obdef":
            raise ValueError("obdef is not where the header's counts put it")
        location = words[at + 1].lower()
        if location not in _LOCATIONS or location != (self.location or location):
            raise ValueError(
                f"its location is {words[at + 1][:20]!r}, not {self.location or ', '.join(_LOCATIONS)}"
            )
        kind = at + 2 + _LOCATIONS[location]
        if words[kind] != "kind" or len(words) < kind + 5:
            raise IndexError
        row: list[int | str] = [
            int(words[0]),
            int(words[kind + 1]),
            int(words[-3]),
            int(words[-2]),
            words[-1],
        ]
        self.numbers += array(
            "d", map(float, (*row, *words[at + 2 : kind], *[words[n] for n in self._fields]))
        )
        self.location = location
        self.size += 1


def _read_body(records: Iterable[str], header: _Header, fields: list[int], request: Request) -> _Body:
    body, record = _Body(header, fields), ""
    for record in records:
        try:
            body.add(record.split())
        except (ValueError, IndexError, OverflowError):
            try:
                body.add(_plain_words(record))
            except (ValueError, IndexError, OverflowError) as cause:
                fault = "is cut short" if isinstance(cause, IndexError) else f"is damaged ({str(cause)[:90]})"
                raise InputError(f"{request.path}, observation {body.size + 1} {fault}. {_AGAIN}") from None
    if body.size != header.size:
        raise InputError(
            f"{request.path} holds {body.size:,} observations, but its header claims {header.size:,}. "
            f"It may be cut short. {_AGAIN}"
        )
    # A cut inside a type's own words can leave three numbers that pass for a time and a variance.
    if record and [len(_plain_words(line)) for line in record.strip().split("\n")[-2:]] != [2, 1]:
        raise InputError(f"{request.path}, observation {body.size} is cut short. {_AGAIN}")
    return body


def _set_location(reading: Reading, kind: str, location: Array, request: Request) -> None:
    table = reading.table
    location = np.where(location == _MISSING, np.nan, location)
    if kind not in ("loc2s", "loc3d"):
        width = min(len(location), 2)
        axes = request.axes if len(request.axes) == 1 == width else ("x", "y")
        for role, values in zip((*axes[:width], "level"), location, strict=False):
            reading.set_numbers(role, values)
        return
    with np.errstate(over="ignore"):
        lon, lat = np.degrees(location[:2])
    reading.set_numbers("lon", lon)
    reading.set_numbers("lat", np.where(np.abs(lat) < 90.0001, np.clip(lat, -90, 90), lat))  # a rounded pole
    if kind == "loc3d":
        if (unknown := ~np.isin(location[3], list(_VERTICAL))).any():
            row = unknown.argmax()
            raise InputError(f"{table.place(row)}: {location[3, row]:g} is none of DART's vertical codes.")
        codes = np.searchsorted(list(_VERTICAL), location[3])
        reading.set_numbers("level", np.where(location[3] == -2, np.nan, location[2]))
        table.level_kind = Labels.of(kind for kind, _ in _VERTICAL.values()).select(codes)
        table.level_units = Labels.of(units for _, units in _VERTICAL.values()).select(codes)


def _type_names(numbers: Array, header: _Header, table: ObservationTable) -> Labels:
    """A negative type observes that element of the state, at the record's location."""
    distinct, index = np.unique(np.maximum(numbers, -1), return_inverse=True)
    for number in distinct:
        if number >= 0 and number not in header.types:
            raise InputError(
                f"{table.place(np.argmax(numbers == number))}: type {number:g} is not in the file's "
                "table of types. Add it to obs_type_definitions."
            )
    return Labels.of(header.types.get(int(number), ANY_VARIABLE) for number in distinct).select(index)


def _warn_of_flags(flags: dict[str, Array], table: ObservationTable, request: Request) -> None:
    for name, values in flags.items():
        if poor := int(((values > _QC_THRESHOLD) & (table.value != _MISSING)).sum()):
            request.warn(
                f"{request.path}: {name} is above {_QC_THRESHOLD} for {poor:,} of its observations, "
                "which are used all the same. To reject them, give "
                f"quality = {{ column = {name!r}, max = {_QC_THRESHOLD} }} in a job file."
            )
            return


def read_obs_seq(request: Request) -> Reading:
    path, source = request.path, request.source
    source.refuse(("decimal", "time_format", "time_units"), path, "an obs_seq file")
    for role, names in source.columns.items():
        if role != "value" and (names or role not in ("level", "time")):
            raise InputError(
                f"{source.place}: columns.{role} does nothing for {path}, an obs_seq file. Remove it."
            )
    with text.open_text(path) as file:
        records = _records(text.line_blocks(file, path), request)
        header = _read_header(next(records), request)
        flags = [test.column for test in source.quality] or [name for name in header.flags if name]
        fields = [_value_copy(header, request), *(_field(name, header, request) for name in flags)]
        body = _read_body(records, header, fields, request)

    table = ObservationTable.blank(body.size, request.calendar)
    table.origin = Labels.constant(f"{path}, observation", body.size)
    columns = (
        np.frombuffer(body.numbers).reshape(body.size, 5 + _LOCATIONS.get(body.location, 0) + len(fields)).T
    )
    keys, types, seconds, days, variance = columns[:5]
    value, *flag_values = columns[-len(fields) :]
    reading = Reading(table, dict(zip(flags, flag_values, strict=True)), serial_ids=True)
    table.variable = _type_names(types, header, table)
    distinct, index = np.unique(keys, return_inverse=True)
    table.id = Labels(index.astype(np.int32), tuple(f"{key:.0f}" for key in distinct.tolist()))
    reading.set_numbers("value", value.copy())
    reading.set_numbers("error_variance", variance.copy())
    _set_location(reading, body.location, columns[5 : -len(fields)], request)
    if "level" in source.columns:
        table.level = np.full(body.size, np.nan)
    if "time" not in source.columns:
        counts, units = days * calendars.DAY + seconds, "seconds since 1601-01-01"
        reading.set_numbers("time", dates.read_counts(counts, units, "standard", request.calendar, str(path)))
    if not source.quality:
        _warn_of_flags(dict(zip(flags, flag_values, strict=True)), table, request)
    return reading
