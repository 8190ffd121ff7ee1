"""How a NetCDF variable stores its values: missing marks, valid range and packing (CF 2.5.1 and 8.1)."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from parsmenkf.errors import InputError
from parsmenkf.kernels.arrays import OPEN, Array, Limits

_LEAST_FLAG = 100  # smaller flags are a category's own values


@dataclass(frozen=True)
class Packing:
    """value = code * scale + offset, where the codes are the stored numbers, or those read as unsigned."""

    stored: np.dtype[Any]
    code_type: np.dtype[Any]
    marks: tuple[Any, ...]  # the codes that mean "missing"
    valid_codes: Limits = OPEN
    valid_values: Limits = OPEN  # a valid range that was declared in unpacked units
    scale: float = 1.0
    offset: float = 0.0

    @classmethod
    def declared(
        cls, stored: np.dtype[Any], attributes: Mapping[str, Any], default_fill: float, place: str
    ) -> "Packing":
        unsigned = stored.kind == "i" and str(attributes.get("_Unsigned", "")).lower() == "true"
        code_type = np.dtype(f"u{stored.itemsize}") if unsigned else stored

        def numbers(name: str, default: list[float]) -> NDArray[Any]:
            found = np.ravel(attributes.get(name, default))
            if found.dtype.kind not in "fiu":
                try:
                    found = found.astype(np.float64)
                except (ValueError, TypeError):
                    found = np.zeros(0)
            if default and len(found) != len(default):
                raise InputError(
                    f"{place}: {name} is {attributes[name]!r}, but must be {len(default)} number(s). "
                    "Correct the attribute."
                )
            return found

        def as_code(number: Any) -> Any:
            if stored.kind == "f":  # a float64 attribute of a float32 variable is common
                with np.errstate(over="ignore"):
                    return stored.type(number)
            number = number.item()
            return number + 2 ** (8 * stored.itemsize) if unsigned and number < 0 else number

        scale, offset = float(numbers("scale_factor", [1])[0]), float(numbers("add_offset", [0])[0])
        if scale == 0 or not math.isfinite(scale + offset):
            raise InputError(f"{place}: scale_factor is {scale} and add_offset is {offset}. Correct them.")
        marks = [*numbers("_FillValue", []), *numbers("missing_value", [])]
        if "flag_values" in attributes and (stored.kind == "f" or scale != 1):  # codes among the values
            marks += [flag for flag in numbers("flag_values", []) if not 0 <= flag < _LEAST_FLAG]
        if "_FillValue" not in attributes and stored.itemsize > 1:
            marks.append(stored.type(default_fill))  # what the library leaves where nothing was written
        packing = cls(
            stored, code_type, tuple({as_code(m) for m in marks if m == m}), scale=scale, offset=offset
        )

        if "valid_range" in attributes:
            ends = list(numbers("valid_range", [*OPEN]))
        else:
            ends = [numbers("valid_min", [-math.inf])[0], numbers("valid_max", [math.inf])[0]]
        if packing.is_packed and any(end.dtype.kind == "f" and np.isfinite(end) for end in ends):
            # The conventions ask for the stored type, so a floating-point range means unpacked values.
            return replace(packing, valid_values=(float(ends[0]), float(ends[1])))
        low, high = (float(as_code(end)) for end in ends)
        return replace(packing, valid_codes=(low, high)) if low <= high else packing

    @property
    def is_packed(self) -> bool:
        return self.stored.kind != "f" and (self.scale, self.offset) != (1, 0)

    @property
    def valid_range(self) -> Limits:
        """The values outside which a reader sees a missing cell, however the variable is repacked."""
        if self.stored.kind != "f":
            return self.valid_values
        low, high = sorted(code * self.scale + self.offset for code in self.valid_codes)
        return low, high

    def decode(self, raw: NDArray[Any]) -> Array:
        """Return float64 values, with NaN where they are missing."""
        codes = raw.view(self.code_type)
        with np.errstate(invalid="ignore", over="ignore"):
            values = codes.astype(np.float64)
            for mark in self.marks:
                np.copyto(values, np.nan, where=codes == mark)
            _hide_outside(values, self.valid_codes, 0)
            if (self.scale, self.offset) != (1, 0):
                values *= self.scale
                values += self.offset
            _hide_outside(values, self.valid_values, abs(self.scale))
        return values

    def is_plain(self, values: Limits) -> bool:
        """Tell whether all stored numbers in a finite range are their own values, so that none is missing."""
        low, high = values
        return (
            (self.stored.kind, self.scale, self.offset) == ("f", 1, 0)
            and math.isfinite(low + high)
            and self.valid_codes[0] <= low <= high <= self.valid_codes[1]
            and not any(low <= float(mark) <= high for mark in self.marks)
        )

    def holds(self, values: Limits) -> bool:
        """Tell whether all values in a range can be stored."""
        least, most = self._usable_codes()
        low, high = sorted((value - self.offset) / self.scale for value in values)
        if self.stored.kind == "f":  # a valid range clips instead
            return max(-low, high) <= float(np.finfo(self.stored).max)
        return least - 0.5 <= low and high <= most + 0.5

    def widened(self, values: Limits, attribute_type: np.dtype[Any]) -> "Packing":
        """Return an integer packing that holds a range, with a scale and offset exact in their own type."""
        least, most = self._usable_codes()
        low, high = values
        exact = attribute_type.type
        slack = 4 * float(np.spacing(exact(max(abs(low), abs(high)))))  # for the rounding of the offset
        scale = float(exact(max(abs(self.scale), (high - low + slack) / max(most - least - 1, 1) * 1.000001)))
        offset = (low + high) / 2 - scale * (least + most) / 2
        if scale == self.scale:  # a shift by whole steps keeps the old values
            offset = self.offset + scale * round((offset - self.offset) / scale)
        return replace(self, scale=scale, offset=float(exact(offset)))

    def encode(self, values: Array, bounds: Limits = OPEN) -> NDArray[Any]:
        """Return the nearest stored numbers that keep within `bounds` and do not read as missing."""
        least, most = self._usable_codes(bounds)
        codes = np.clip((values - self.offset) / self.scale, least, most)
        codes = (codes if self.stored.kind == "f" else np.rint(codes)).astype(self.code_type)
        for mark in sorted(mark for mark in self.marks if least < mark < most):
            np.copyto(codes, self._next(mark, 1), where=codes == mark, casting="unsafe")
        return codes.view(self.stored)

    def _usable_codes(self, bounds: Limits = OPEN) -> Limits:
        floating = self.stored.kind == "f"
        kind = np.finfo(self.code_type) if floating else np.iinfo(self.code_type)
        low, high = sorted((bound - self.offset) / self.scale for bound in bounds)
        limit = math.inf if floating else 2.0**53  # beyond it float64 skips integers
        low = max(low, self.valid_codes[0], float(kind.min), -limit)
        high = min(high, self.valid_codes[1], float(kind.max), limit)
        if floating:
            least, most = (float(self.code_type.type(end)) for end in (low, high))
        else:  # a bound that is a whole number of steps may miss it by the rounding of the scale
            least, most = math.ceil(low - 0.01), math.floor(high + 0.01)
        least = self._next(least, 1) if floating and least < low else least
        most = self._next(most, -1) if floating and most > high else most
        marks = {float(mark) for mark in self.marks}
        while least in marks:
            least = self._next(least, 1)
        while most in marks:
            most = self._next(most, -1)
        return least, most

    def _next(self, code: float, direction: int) -> float:
        if self.stored.kind != "f":
            return code + direction
        exact = self.code_type.type
        return float(np.nextafter(exact(code), exact(direction * math.inf)))


def _hide_outside(values: Array, limits: Limits, slack: float) -> None:
    if limits != OPEN:
        np.copyto(values, np.nan, where=(values < limits[0] - slack) | (values > limits[1] + slack))
