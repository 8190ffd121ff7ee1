"""DART's ASCII observation sequences.

Fortran writes them list-directed, so only the order of the words is fixed, not their lines. A record is:
OBS key, copies, QC fields, three links, obdef, a location, kind, a type, the type's own words, seconds,
days, the error variance.
"""

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from operator import itemgetter
from pathlib import Path

import numpy as np

from parsmenkf.errors import InputError, suggest
from parsmenkf.formats.observations import calendars, dates, text
from parsmenkf.formats.observations.reading import Reading, Request
from parsmenkf.kernels.arrays import Array
from parsmenkf.observations.names import ANY_VARIABLE
from parsmenkf.observations.set import SEA_LEVEL, Labels, ObservationSet
from parsmenkf.wording import plain

_LONGEST_RECORD = 10_000_000  # characters
_FIRST_RECORD = re.compile(r"\n[ \t]*OBS(?=[ \t]*\d)")
_RECORD = re.compile(r"OBS(?<=\sOBS)(?=[ \t\d])")  # starts with a literal, which is found fast
_BEFORE_RECORD = re.compile(rb"[\r\n](?=[ \t]*OBS[ \t]*\d)")
_EXPONENT = re.compile(r"(?<=[\d.])(?:[dD](?=[-+]?\d)|(?=[-+]\d{3}\s))")
_REPEAT = re.compile(r"(?<!\S)(\d{1,4})\*(\S+)")
_HEADER = re.compile(
    r"\s*obs_sequence\s+(?:obs_(?:type|kind)_definitions\s+(?P<count>\d{1,9})\s(?P<types>[^:]*))?"
    r"num_copies:\s*(?P<copies>\d{1,18})\s+num_qc:\s*(?P<qc>\d{1,18})\s+"
    r"num_obs:\s*(?P<size>\d{1,18})\s+max_num_obs:\s*\d+[ \t]*\n"
    r"(?P<names>.*?)first:\s*(?P<first>-?\d{1,18})\s+last:\s*-?\d+\s*",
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
_FAULTS = (ValueError, IndexError, OverflowError)
_AGAIN = "Fetch or write the file again."


@dataclass(frozen=True)
class _Header:
    types: dict[int, str]
    copies: list[str]
    flags: list[str]
    size: int
    first: int  # the key of the record that the links start from


def is_obs_seq(path: Path) -> bool:
    """Tell by the first word, in any encoding or behind a binary record's length."""
    start = text.first_bytes(path)
    return _is_binary(start) or bool(re.match(rb"[^!-~]*obs_sequence\s", start.replace(b"\0", b"") + b" "))


def _is_binary(start: bytes) -> bool:
    return b"\0" in start[:8] and b"obs_sequence" in start[:24]


def _records(part: text.Part, request: Request) -> Iterator[list[str]]:
    """Yield the header alone, then lists of records, each without its OBS."""
    rest, in_header = "\n", True
    for block in text.text_blocks(part):
        rest += block
        if in_header and (first := _FIRST_RECORD.search(rest)):
            yield [rest[: first.start()]]
            rest, in_header = rest[first.end() :], False
        if not in_header:
            *whole, rest = _RECORD.split(rest)
            if whole:
                yield whole
        if len(rest) > _LONGEST_RECORD:
            raise InputError(
                f"{request.path} has a header or a record of over {_LONGEST_RECORD:,} characters. {_AGAIN}"
            )
    yield [rest]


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
    if not copies and int(match["size"]) and request.source.needs_value:
        raise InputError(
            f"{request.path} defines observations but holds no values, as an obs_seq.in does. "
            "Give the obs_seq.out that was made from it, or make values with simulate."
        )
    types = dict(zip(map(int, pairs[::2]), pairs[1::2], strict=True))
    return _Header(types, names[:copies], names[copies:], int(match["size"]), int(match["first"]))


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
    if sum(int(times) * len(word) for times, word in _REPEAT.findall(record)) > 100 * len(record):
        raise ValueError("its repeats make it too long")
    words = _EXPONENT.sub("e", record.replace(",", " "))
    return _REPEAT.sub(lambda match: f"{match[2]} " * int(match[1]), words).split()


class _OtherLocation(ValueError):
    """One of DART's other location modules wrote the file."""


class _Body:
    """Gathers from each record: key, next key, type, seconds, days, variance, location and wanted fields."""

    def __init__(self, header: _Header, fields: list[int], location: str = "") -> None:
        self._obdef = len(header.copies) + len(header.flags) + 4
        self._fields = [field + 1 for field in fields]
        self._blocks: list[Array] = []
        self.location, self.size = location, 0

    def add(self, records: list[list[str]]) -> None:
        """Take records as lists of words. Raises ValueError or IndexError, and then adds none."""

        def words(at: int) -> Iterator[str]:
            return map(itemgetter(at), records)

        if set(words(self._obdef)) != {"obdef"}:
            raise ValueError("obdef is not where the header's counts put it")
        location = self.location or records[0][self._obdef + 1].lower()
        if location not in _LOCATIONS and re.fullmatch(r"loc\d[a-z]{1,8}", location):
            raise _OtherLocation(records[0][self._obdef + 1])
        if location not in _LOCATIONS or {word.lower() for word in set(words(self._obdef + 1))} != {location}:
            raise ValueError(f"its location is not {self.location or ' or '.join(_LOCATIONS)}")
        kind = self._obdef + 2 + _LOCATIONS[location]
        if min(map(len, records)) < kind + 5:
            raise IndexError
        if set(words(kind)) != {"kind"}:
            raise ValueError("kind does not follow its location")
        whole: list[Iterator[float]] = [map(int, words(at)) for at in (0, self._obdef - 2, kind + 1, -3, -2)]
        real: list[Iterator[float]] = [
            map(float, words(at)) for at in (-1, *range(self._obdef + 2, kind), *self._fields)
        ]
        self._blocks.append(np.array([np.fromiter(column, np.float64) for column in [*whole, *real]]))
        self.location = location
        self.size += len(records)

    def columns(self) -> Array:
        width = 6 + _LOCATIONS.get(self.location, 0) + len(self._fields)
        columns, self._blocks = np.hstack([np.empty((width, 0)), *self._blocks]), []
        return columns


def _add_records(body: _Body, records: list[str]) -> str:
    """Return what is wrong with the first record that cannot be added, if any."""
    for split in (str.split, _plain_words):
        with suppress(*_FAULTS):
            body.add(list(map(split, records)))
            return ""
    try:
        for record in records:  # one at a time, to find the fault
            body.add([_plain_words(record)])
    except _OtherLocation as cause:
        return (
            f"has the location type {cause}, and those that are read are {', '.join(_LOCATIONS)}. Convert "
            "the file to a table in the grid's own axes."
        )
    except _FAULTS as cause:
        return ("is cut short" if isinstance(cause, IndexError) else f"is damaged ({str(cause)[:90]})") + (
            f". {_AGAIN}"
        )
    return ""


def _read_body(header: _Header, fields: list[int], location: str, request: Request) -> tuple[_Body, int]:
    """Return this rank's records, and how many come before them."""
    path, ranks = request.path, request.ranks
    part, body, record = text.own_part(path, ranks, _BEFORE_RECORD), _Body(header, fields, location), ""
    fault: InputError | str = ""  # it waits until the records before it are counted
    try:
        for records in islice(_records(part, request), 1, None):
            if fault := _add_records(body, records):
                break
            record = records[-1]
    except InputError as cause:
        fault = cause
    sizes = ranks.share(body.size)
    before = sum(sizes[: ranks.rank])
    if isinstance(fault, InputError):
        raise fault
    if fault:
        raise InputError(f"{path}, observation {before + body.size + 1} {fault}")
    ranks.meet()
    if sum(sizes) != header.size:
        raise InputError(
            f"{path} holds {sum(sizes):,} observations, but its header claims {header.size:,}. "
            f"It may be cut short. {_AGAIN}"
        )
    if record and before + body.size == header.size:
        # A cut inside a type's own words can leave three numbers that pass for a time and a variance.
        if [len(_plain_words(line)) for line in record.strip().split("\n")[-2:]] != [2, 1]:
            raise InputError(f"{path}, observation {header.size} is cut short. {_AGAIN}")
        if not record.rstrip(" ").endswith("\n"):
            ranks.warn(f"{path} stops in the middle of a line. Check that its last variance is whole.")
    ranks.meet()
    return body, before


def _check_links(keys: Array, following: Array, header: _Header, request: Request) -> None:
    """Every record but the first must follow one other. Sums of the keys' powers show that, on any ranks."""

    def sums(numbers: Array) -> list[int]:
        linked = numbers[numbers > 0].clip(max=2**62).astype(np.uint64)
        return [int(np.sum(linked**power)) for power in range(4)]

    own = np.array([sums(keys), sums(following)], object)
    held, reached = sum(request.ranks.share(own))  # type: ignore[misc]
    # A file with no links at all can only mean its own order.
    if reached[0] and any((held - reached - sums(np.array([header.first], np.float64))) % 2**64):
        raise InputError(
            f"{request.path}: its links do not run once through all of its {header.size:,} records, so some "
            "are no part of the sequence. Write it again with DART's obs_sequence_tool."
        )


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
        table.datum = table.level_kind.renamed(lambda kind: SEA_LEVEL * (kind == "height"))


def _type_names(numbers: Array, header: _Header, table: ObservationSet) -> Labels:
    """A negative type observes that element of the state, at the record's location."""
    distinct, index = np.unique(np.maximum(numbers, -1), return_inverse=True)
    if (unknown := ((distinct >= 0) & ~np.isin(distinct, list(header.types)))[index]).any():
        raise InputError(
            f"{table.place(unknown.argmax())}: type {numbers[unknown.argmax()]:g} is not in the file's "
            "table of types. Add it to obs_type_definitions."
        )
    return Labels.of(header.types.get(int(number), ANY_VARIABLE) for number in distinct).select(index)


def _warn_of_flags(flags: dict[str, Array], table: ObservationSet, request: Request) -> None:
    for name, values in sorted(flags.items(), key=lambda flag: plain(flag[0]) != "dartqualitycontrol"):
        if plain(name) == "dartqualitycontrol":  # the filter's verdict, where 1 and 3 mean "only evaluated"
            bad, cause, test = ~np.isin(values, (0, 2)), "neither 0 nor 2 (assimilated)", "keep = [0, 2]"
        else:
            bad, cause, test = values > _QC_THRESHOLD, f"above {_QC_THRESHOLD}", f"max = {_QC_THRESHOLD}"
        if poor := sum(request.ranks.share(int((bad & (table.value != _MISSING)).sum()))):
            request.ranks.warn(
                f"{request.path}: {name} is {cause} for {poor:,} of its observations, which are used all the "
                f"same. To reject them, give quality = {{ column = {name!r}, {test} }} in a job file."
            )
            return


def read_obs_seq(request: Request) -> Iterator[Reading]:
    path, source = request.path, request.source
    if _is_binary(text.first_bytes(path)):
        raise InputError(
            f"{path} is a binary obs_seq file. Write it as ASCII with DART's obs_sequence_tool, "
            "with write_binary_obs_sequence = .false. in obs_sequence_nml."
        )
    source.refuse(("decimal", "time_format", "time_units", "add", "subtract"), path, "an obs_seq file")
    for role, names in source.columns.items():
        if role != "value" and (names or role not in ("level", "time")):
            raise InputError(
                f"{source.place}: columns.{role} does nothing for {path}, an obs_seq file. Remove it."
            )
    records = _records(text.Part(path), request)
    header = _read_header(next(records)[0], request)
    flags = [test.column for test in source.quality] or [name for name in header.flags if name]
    copy = [_value_copy(header, request)] if header.copies else []
    fields = [*copy, *(_field(name, header, request) for name in flags)]
    _add_records(first := _Body(header, fields), next(records, [])[:1])  # all must have its kind of location
    del records
    body, before = _read_body(header, fields, first.location, request)

    table = ObservationSet.blank(body.size, request.calendar)
    table.origin = Labels.constant(f"{path}, observation", body.size)
    table.number += before
    columns = body.columns()
    keys, following, types, seconds, days, variance = columns[:6]
    _check_links(keys, following, header, request)
    place, copied, flag_values = np.split(
        columns[6:], [len(columns) - 6 - n for n in (len(fields), len(flags))]
    )
    reading = Reading(table, dict(zip(flags, flag_values, strict=True)), serial_ids=True)
    table.variable = _type_names(types, header, table)
    request.ranks.meet()
    distinct, index = np.unique(keys, return_inverse=True)
    table.id = Labels(index.astype(np.int32), tuple(map(str, map(int, distinct.tolist()))))
    if copy:
        reading.set_numbers("value", copied[0].copy())
    reading.set_numbers("error_variance", variance.copy())
    _set_location(reading, body.location, place, request)
    request.ranks.meet()
    if "level" in source.columns:
        table.level = np.full(body.size, np.nan)
    if "time" not in source.columns:
        counts, units = days * calendars.DAY + seconds, "seconds since 1601-01-01"
        reading.set_numbers("time", dates.read_counts(counts, units, "standard", request.calendar, str(path)))
    if not source.quality:
        _warn_of_flags(dict(zip(flags, flag_values, strict=True)), table, request)
    yield reading
