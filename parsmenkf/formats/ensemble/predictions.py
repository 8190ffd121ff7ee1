"""The model's own predictions of the observations: tables or NetCDF files, matched by id."""

import itertools
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from parsmenkf.errors import InputError
from parsmenkf.formats import netcdf
from parsmenkf.formats.ensemble.members import MemberFiles
from parsmenkf.formats.observations import roles
from parsmenkf.formats.observations.layout import (
    HEADER_WITHIN,
    SEPARATORS,
    TableLayout,
    is_comment,
    split_line,
)
from parsmenkf.formats.observations.numbers import BadCell, NumberReader
from parsmenkf.formats.observations.rows import cell_blocks
from parsmenkf.formats.observations.screening import ALWAYS_MISSING, is_code
from parsmenkf.formats.observations.source import Source
from parsmenkf.formats.observations.text import line_blocks, open_text
from parsmenkf.formats.observations.write import unquote_text
from parsmenkf.formats.paths import below_common_folder
from parsmenkf.kernels.arrays import Array, Mask

_VALUE_NAMES = ("predicted", "prediction", "hofx", "hx", "value")


@dataclass(frozen=True)
class Predictions:
    values: Array  # (ids, own members), NaN where there is none
    listed: Mask  # (ids,), whether a file that this rank read has the id


def read_predictions(
    paths: Sequence[Path], members: MemberFiles, own: range, ids: Sequence[str]
) -> Predictions:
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
        order = _pair(
            [str(p.with_suffix("")) for p in below_common_folder(paths)], members.labels, "--predicted"
        )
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
            result.values[rows, target] = np.where(is_code(values, ALWAYS_MISSING), np.nan, values)
    return result


def _numbers(names: Sequence[str]) -> list[int]:
    """Return the numbers that tell the names apart, if any do."""
    found = [[int(digits) for digits in re.findall("[0-9]{1,18}", name)] for name in names]
    return next((list(column) for column in zip(*found, strict=False) if len(set(column)) == len(names)), [])


def _pair(names: Sequence[str], labels: Sequence[str], place: str) -> list[int]:
    """Return each member's place among the names: by the numbers that they carry, or else in order."""
    own, theirs = _numbers(names), _numbers(labels)
    if len(shifts := {a - b for a, b in zip(sorted(own), sorted(theirs), strict=False)}) == 1:
        shift = shifts.pop()  # one may count from 0, and the other from 1
        return [own.index(number + shift) for number in theirs]
    lacking = [label for label, number in zip(labels, theirs, strict=False) if number not in own]
    if 0 < 2 * len(lacking) < len(labels):
        stray = next(name for name, number in zip(names, own, strict=True) if number not in theirs)
        raise InputError(
            f"{place} has predictions for {stray}, which is no member, and none for {lacking[0]}. Number the "
            "predictions as the members are."
        )
    return list(range(len(labels)))


def _layout(lines: Sequence[str], path: Path) -> TableLayout:
    """Find the header. A title or a comment may hold the word id too."""
    found = []
    for number, line in enumerate(lines[:HEADER_WITHIN], 1):
        separator = max((mark for mark in SEPARATORS if mark in line), key=line.count, default=None)
        names = split_line(line.rstrip(f"{separator or ''} "), separator) if "id" in line.lower() else []
        if (lower := [name.lower() for name in names]).count("id") == 1:
            headings = tuple(map(roles.Heading.of, names))
            layout = TableLayout(separator, headings, {"id": [lower.index("id")]}, number, number)
            found.append(((is_comment(line), separator is None), layout))
    if not found:
        raise InputError(f"{path} has no header with one column called id, to match predictions by. Add it.")
    return min(found, key=lambda pair: pair[0])[1]


def _table_blocks(path: Path, members: MemberFiles, own: range) -> Iterator[tuple[list[str], Array]]:
    """Yield ids and values. `own` is empty for a file of one member."""
    with open_text(path) as file:
        chunks = line_blocks(file, path)
        head = next(chunks, [])
        layout = _layout(head, path)
        width, columns = len(layout.headings), _value_columns(layout, path, members, own)
        reader = NumberReader(layout.separator, None, ())
        for block in cell_blocks(itertools.chain([head[layout.skipped :]], chunks), layout, path):
            cells = [cell for column in columns for cell in block.cells[column::width]]
            reader.study({"value": cells})
            try:
                values = reader.read("value", cells)
            except BadCell as bad:
                raise InputError(
                    f"{path}, line {block.lines[bad.index % len(block.lines)]}: "
                    f"{cells[bad.index].strip()[:40]!r} is not a plain number. Write it with a decimal "
                    "point, or leave it empty."
                ) from None
            ids = block.cells[layout.columns["id"][0] :: width]
            yield [unquote_text(name.strip()) for name in ids], values.reshape(len(columns), -1).T


def _value_columns(layout: TableLayout, path: Path, members: MemberFiles, own: range) -> list[int]:
    header = [heading.text.lower() for heading in layout.headings]
    others = [column for column, name in enumerate(header) if name != "id"]
    if not own:
        named = [header.index(name) for name in _VALUE_NAMES if name in header]
        if not named and len(others) != 1:
            raise InputError(
                f"{path} has no column called predicted or value. Give the predictions one of those names."
            )
        return (named or others)[:1]
    numbered = [column for column in others if re.search("[0-9]", header[column])]
    described = [n for found in roles.candidates(layout.headings, (), Source(())).values() for n in found]
    others = numbered or [column for column in others if column not in described]
    if len(others) != len(members):
        raise InputError(
            f"{path} has {len(others)} columns of predictions for {len(members)} members. "
            "Give id and a column for each member, or a file for each member."
        )
    order = _pair([header[column] for column in others], members.labels, str(path))
    return [others[order[member]] for member in own]


def _netcdf_blocks(path: Path, members: MemberFiles, own: range) -> Iterator[tuple[list[str], Array]]:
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
