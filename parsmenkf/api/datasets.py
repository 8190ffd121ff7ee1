"""From an xarray Dataset to arrays that are seen as a file, and back. It undoes what opening has decoded."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import cftime
import numpy as np

from parsmenkf.formats.ensemble.records import EPOCH
from parsmenkf.formats.held import Held, HeldVariable
from parsmenkf.formats.packing import Packing
from parsmenkf.kernels.arrays import OPEN
from parsmenkf.listener import Warn
from parsmenkf.parallel.team import Team

_PACKING, _VALID = ("scale_factor", "add_offset"), ("valid_range", "valid_min", "valid_max")
_NAMING = ("bounds", "climatology", "grid_mapping", "formula_terms", "cell_measures", "geometry")
_NO_NUMBER = np.iinfo(np.int64).min  # as NaT is


def held_variables(dataset: Any, whole: Collection[str] = ()) -> dict[str, HeldVariable]:
    """Return a Dataset's variables as a file holds them. Those named in `whole` become integers again."""
    listed = {name: _text(variable, "coordinates").split() for name, variable in dataset.variables.items()}
    terms = {w for own in dataset.variables.values() for key in _NAMING for w in _text(own, key).split()}
    auxiliary = [name for name in dataset.coords if name not in dataset.dims and name not in terms]
    loose = [name for name in auxiliary if not any(name in names for names in listed.values())]
    found = {}
    for name, variable in dataset.variables.items():
        attributes = plain_attributes({key: variable.encoding.get(key) for key in _NAMING} | variable.attrs)
        attributes.pop("least_significant_digit", None)
        if name in dataset.data_vars:
            # xarray gives a variable every coordinate that fits, even a level that its file gave another.
            added = loose if listed[name] or "dtype" in variable.encoding else auxiliary
            fitting = [str(c) for c in added if set(dataset.variables[c].dims) <= set(variable.dims)]
            if names := " ".join([*listed[name], *fitting]):
                attributes["coordinates"] = names
        own = HeldVariable(str(name), tuple(map(str, variable.dims)), attributes, variable, variable.dtype)
        found[own.name] = _encoded(own, variable, name in whole)
    return found


def plain_attributes(attributes: Mapping[Any, Any]) -> dict[str, Any]:
    """Return those that a file could hold."""
    kinds = (str, int, float, list, tuple, np.generic, np.ndarray)
    texts = {str(k): v.decode(errors="replace") if isinstance(v, bytes) else v for k, v in attributes.items()}
    return {key: value for key, value in texts.items() if isinstance(value, kinds)}


def _text(variable: Any, key: str) -> str:
    return str(variable.attrs.get(key) or variable.encoding.get(key) or "")


def _encoded(own: HeldVariable, variable: Any, whole: bool) -> HeldVariable:
    def numbers(values: Any, **more: Any) -> HeldVariable:
        return replace(own, data=values, dtype=values.dtype, attributes=own.attributes | more)

    kind = variable.dtype.kind if isinstance(variable.dtype, np.dtype) else "O"
    if kind == "M":
        seconds = (variable.values - np.datetime64(0, "s")) / np.timedelta64(1, "s")
        return numbers(seconds, units=EPOCH, calendar=_text(variable, "calendar") or "proleptic_gregorian")
    if kind == "m":
        return numbers(variable.values.astype("m8[s]").view(np.int64), units="s", _FillValue=_NO_NUMBER)
    if kind == "O" and variable.size and isinstance(date := variable.values.flat[0], cftime.datetime):
        seconds = np.asarray(cftime.date2num(variable.values, EPOCH, date.calendar), np.float64)
        return numbers(seconds, units=EPOCH, calendar=date.calendar)
    if kind == "S" and variable.dtype.itemsize > 1:
        return replace(own, data=np.char.decode(variable.values, errors="replace"), dtype=str)
    if kind not in "fiubS":
        return replace(own, dtype=str)
    if whole:
        values, known = np.full(variable.shape, _NO_NUMBER), np.isfinite(variable.values)
        values[known] = variable.values[known]
        return numbers(values, _FillValue=_NO_NUMBER)
    size = min(max(variable.dtype.itemsize, 4), 8)
    own.dtype = np.dtype({"f": f"f{size}", "b": "i1"}.get(kind, variable.dtype)).newbyteorder("=")
    if (packing := _packing(variable)) and packing.valid_codes != OPEN:  # xarray leaves the range in codes
        own.attributes = {key: value for key, value in own.attributes.items() if key not in _VALID}
        slack = 0.5 * packing.is_packed
        codes = packing.valid_codes[0] - slack, packing.valid_codes[1] + slack
        low, high = sorted(code * packing.scale + packing.offset for code in codes)
        if packing.is_packed:
            own.valid = low, high
        else:
            own.attributes["valid_range"] = np.array([low, high])
    return own


def _packing(variable: Any) -> Packing | None:
    """Return that which xarray has undone, and will apply again in writing."""
    if variable.dtype.kind != "f" or not variable.encoding.keys() & set(_PACKING):
        return None
    stored = np.dtype(variable.encoding.get("dtype", variable.dtype)).newbyteorder("=")
    declared = {"_FillValue": np.nan} | plain_attributes(variable.attrs | variable.encoding)
    return Packing.declared(stored, declared, 0, "A variable's encoding")


def whole_numbers(dataset: Any) -> set[str]:
    """Return the variables that are floating-point only because xarray has put NaN for their fill value."""
    return {
        name
        for name, own in dataset.data_vars.variables.items()
        if own.dtype.kind == "f"
        if np.dtype(own.encoding.get("dtype", float)).kind in "iu" and not own.encoding.keys() & set(_PACKING)
        if not np.nan_to_num(own.values % 1).any()
    }


def with_analysis(dataset: Any, held: Held | None) -> Any:
    """Return a new Dataset. It shares the values of the variables that did not change."""
    result = dataset.copy(deep=False)
    if held is None:
        return result
    _drop_checksums(result, held.dataset, held.edited)
    for name, variable in result.variables.items():
        if (edited := held.edited[str(name)]).changed is not None:
            variable.data = edited.changed.astype(variable.dtype, copy=False)
            _drop_checksums(variable, held.dataset[str(name)], edited)
    return result


def _drop_checksums(item: Any, before: Any, after: Any) -> None:
    dropped = before.attributes.keys() - after.attributes.keys()
    item.attrs = {key: value for key, value in item.attrs.items() if key not in dropped}


def widen_packings(team: Team, dataset: Any, names: Collection[str], warn: Warn) -> None:
    """Change an encoding whose integers would wrap round when xarray writes the analysis. Collective."""
    own = {} if dataset is None else {str(n): v for n, v in dataset.variables.items() if str(n) in names}
    packings = {name: found for name in own if (found := _packing(own[name])) and found.is_packed}
    ends = {
        name: [
            float(extreme.reduce(own[name].values, None, initial=np.nan)) for extreme in (np.fmin, np.fmax)
        ]
        for name in packings
    }
    shares, widened = team.allgather(ends), set()
    for name, packing in packings.items():
        known = [end for share in shares for end in share.get(name, ()) if np.isfinite(end)]
        if known and not packing.holds(extent := (min(known), max(known))):
            encoding = own[name].encoding
            exact = np.result_type(encoding.get("scale_factor", encoding.get("add_offset")), np.float32)
            wide = packing.widened(extent, exact)
            encoding.update(scale_factor=exact.type(wide.scale), add_offset=exact.type(wide.offset))
            widened.add(name)
    for name in sorted(set().union(*team.allgather(widened))):
        warn(
            f"The analysis of {name} exceeds the range of its packing, so its encoding got a new "
            "scale_factor and add_offset. Set bounds if your model needs the old ones."
        )
