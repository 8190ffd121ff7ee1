"""The model's own predictions of the observations: tables or NetCDF files, matched by id."""

import csv
import itertools
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from parsmenkf.errors import InputError
from parsmenkf.formats import netcdf
from parsmenkf.formats.ensemble.members import Members
from parsmenkf.formats.observations.layout import is_comment
from parsmenkf.formats.observations.numbers import BadCell, NumberReader
from parsmenkf.formats.observations.text import line_blocks, open_text
from parsmenkf.formats.observations.write import unquote_text
from parsmenkf.formats.paths import below_common_folder
from parsmenkf.kernels.arrays import Array, Mask

_VALUE_NAMES = ("predicted", "prediction", "hofx", "hx", "value")
_MOST_TITLE_LINES = 100
_MISSING_CODES = (-888888.0, 9.969209968386869e36)


@dataclass(frozen=True)
class Predictions:
    values: Array  # (ids, own members), NaN where there is none
    listed: Mask  # (ids,), whether a file that this rank read has the id


def read_predictions(paths: Sequence[Path], members: Members, own: range, ids: Sequence[str]) -> Predictions:
    """Read the predictions of some members, from a file for each member or from one file for all."""
    if len(paths) not in (1, len(members)):
        raise InputError(
            f"--predicted names {len(paths)} files for {len(members)} members. "
            "Give one for each member, or one with a column for each member."
        )
    result = Predictions(np.full((len(ids), len(own)), np.nan), np.zeros(len(ids), bool))
    if len(paths) == 1:
        jobs = [(paths[0], own, slice(None))] if own else []
    else:
        order = _pair([str(p.with_suffix("")) for p in below_common_folder(paths)], members.labels)
        jobs = [(paths[order[member]], range(0), slice(k, k + 1)) for k, member in enumerate(own)]
    wanted = {name: row for row, name in enumerate(ids)}
    for path, columns, target in jobs:
        seen = np.zeros(len(ids), bool)
        read = _netcdf_blocks if netcdf.is_netcdf(path) else _table_blocks
        for names, values in read(path, members, columns):
            rows = np.array([wanted.get(name, -1) for name in names], np.intp)
            values, rows = values[rows >= 0], rows[rows >= 0]
            distinct, counts = np.unique(rows, return_counts=True)
            if (twice := distinct[(counts > 1) | seen[distinct]]).size:
                raise InputError(f"{path} has the id {ids[twice[0]]!r} twice. Give each prediction once.")
            seen[rows] = result.listed[rows] = True
            result.values[rows, target] = np.where(np.isin(values, _MISSING_CODES), np.nan, values)
    return result


def _pair(names: Sequence[str], labels: Sequence[str]) -> list[int]:
    """Return each member's place among the names: by its number if they carry those, else in order."""

    def numbers(texts: Sequence[str]) -> list[int]:
        found = [[int(digits) for digits in re.findall("[0-9]{1,18}", text)] for text in texts]
        columns = [list(column) for column in zip(*found, strict=False)]
        return next((column for column in columns if len(set(column)) == len(texts)), [])

    own, theirs = numbers(names), numbers(labels)
    if own and sorted(own) == sorted(theirs):
        return [own.index(number) for number in theirs]
    return list(range(len(labels)))


def _table_blocks(path: Path, members: Members, own: range) -> Iterator[tuple[list[str], Array]]:
    """Yield ids and values. `own` is empty for a file of one member."""
    with open_text(path) as file:
        numbered = enumerate(itertools.chain.from_iterable(line_blocks(file, path)), 1)
        lines = (
            (f"{path}, line {n}", text)
            for n, text in numbered
            if text.strip(" \t,;") and not is_comment(text)
        )
        for place, line in itertools.islice(lines, _MOST_TITLE_LINES):
            separator = max(",;\t|", key=line.count) if re.search("[,;\t|]", line) else None
            if (header := [cell.lower() for cell in _cells(line, separator, place)]).count("id") == 1:
                break
        else:
            raise InputError(
                f"{path} has no header with one column called id, to match predictions by. Add it."
            )
        at, columns = header.index("id"), _value_columns(header, path, members, own)
        reader = NumberReader(separator, None, ())
        while block := list(itertools.islice(lines, max(2**16 // len(header), 1))):
            rows = [_cells(line, separator, place) for place, line in block]
            for (place, _), row in zip(block, rows, strict=True):
                if len(row) != len(header):
                    raise InputError(
                        f"{place} has {len(row)} cells, but the header has {len(header)}. Correct it."
                    )
            cells = [row[column] for row in rows for column in columns]
            reader.study({"value": cells})
            try:
                values = reader.read("value", cells)
            except BadCell as bad:
                raise InputError(
                    f"{block[bad.index // len(columns)][0]}: {cells[bad.index][:40]!r} is not a plain "
                    "number. Write it with a decimal point, or leave it empty."
                ) from None
            yield [unquote_text(row[at]) for row in rows], values.reshape(len(rows), -1)


def _cells(line: str, separator: str | None, place: str) -> list[str]:
    if '"' not in line:
        return [cell.strip() for cell in line.split(separator)]
    try:
        return [
            c.strip()
            for c in next(csv.reader([line.strip("\r\n")], delimiter=separator or " ", skipinitialspace=True))
        ]
    except csv.Error as cause:
        raise InputError(f"{place} cannot be split into cells ({cause}). Check its quotes.") from None


def _value_columns(header: list[str], path: Path, members: Members, own: range) -> list[int]:
    others = [column for column, name in enumerate(header) if name != "id"]
    if not own:
        named = [header.index(name) for name in _VALUE_NAMES if name in header]
        if not named and len(others) != 1:
            raise InputError(
                f"{path} has no column called predicted or value. Give the predictions one of those names."
            )
        return (named or others)[:1]
    numbered = [column for column in others if re.search("[0-9]", header[column])]
    others = numbered or others
    if len(others) != len(members):
        raise InputError(
            f"{path} has {len(others)} columns of predictions for {len(members)} members. "
            "Give id and a column for each member, or a file for each member."
        )
    order = _pair([header[column] for column in others], members.labels)
    return [others[order[member]] for member in own]


def _netcdf_blocks(path: Path, members: Members, own: range) -> Iterator[tuple[list[str], Array]]:
    with netcdf.open_dataset(path) as dataset:
        if "id" not in dataset.variables or not dataset["id"].ndim:
            raise InputError(
                f"{path} has no variable id along the observations, to match predictions by. Add it."
            )
        dim = dataset["id"].dimensions[0]
        if netcdf.is_numeric(dataset["id"]):
            names = [str(item).removesuffix(".0") for item in netcdf.read_raw(dataset["id"]).ravel().tolist()]
        else:
            names = netcdf.read_texts(dataset["id"])
        shape = [len(members)] if own else []
        fitting = [
            variable
            for name, variable in dataset.variables.items()
            if name not in ("id", dim) and netcdf.is_numeric(variable) and dim in variable.dimensions
            if [n for d, n in netcdf.lengths_of(variable).items() if d != dim and n > 1] == shape
        ]
        fitting = [v for name in _VALUE_NAMES for v in fitting if v.name.lower() == name][:1] or fitting
        if len(fitting) != 1 or len(names) != len(dataset.dimensions[dim]):
            along = f"{dim} and the {len(members)} members" if own else dim
            raise InputError(
                f"{path} needs one id for each {dim}, and a variable called predicted along {along}. Add "
                "them."
            )
        variable = fitting[0]
        netcdf.check_size(variable)
        index = [
            slice(None) if d == dim else slice(own.start, own.stop) if n > 1 else 0
            for d, n in netcdf.lengths_of(variable).items()
        ]
        values = netcdf.read_values(variable, tuple(index))
        first = next(part for part in index if part != 0) == slice(None)
        yield names, (values if first else values.T).reshape(len(names), max(len(own), 1))
