"""Arrays in memory, seen as a NetCDF file is, so that they take the same way through an analysis."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import PosixPath
from typing import Any

import numpy as np
from numpy.typing import NDArray

from parsmenkf.errors import RunError


class Held(PosixPath):
    """Stands where a file's path would. Its text serves messages only, and no disk is asked about it."""

    dataset: "HeldDataset"
    edited: "HeldDataset"  # takes the analysis, as the copy of a file does

    @classmethod
    def of(
        cls,
        name: str,
        variables: Mapping[str, "HeldVariable"],
        attributes: Mapping[str, Any],
        unlimited: Collection[str] = (),
    ) -> "Held":
        held = cls(name)
        held.dataset, held.edited = (HeldDataset(held, variables, attributes, unlimited) for _ in range(2))
        return held

    def __eq__(self, other: object) -> bool:
        return self is other

    def __hash__(self) -> int:
        return id(self)

    def stat(self, **_: Any) -> Any:
        raise FileNotFoundError(str(self))


class _Attributed:
    attributes: dict[str, Any]

    def ncattrs(self) -> list[str]:
        return list(self.attributes)

    def getncattr(self, name: str) -> Any:
        return self.attributes[name]

    def delncattr(self, name: str) -> None:
        self.attributes = {key: value for key, value in self.attributes.items() if key != name}


@dataclass(frozen=True)
class _Dimension:
    length: int
    unlimited: bool

    def __len__(self) -> int:
        return self.length

    def isunlimited(self) -> bool:
        return self.unlimited


@dataclass(eq=False)
class HeldVariable(_Attributed):
    """`data` is anything that NumPy can make an array of. That is done when it is first read."""

    name: str
    dimensions: tuple[str, ...]
    attributes: dict[str, Any]
    data: Any
    dtype: Any  # that of the values, or str
    valid: tuple[float, float] | None = None  # values outside are missing, but the analysis may go there
    holder: Any = field(default=None, repr=False)
    changed: NDArray[Any] | None = None  # a copy, once anything is written

    @cached_property
    def values(self) -> NDArray[Any]:
        return np.asarray(self.data, object if self.dtype is str else self.dtype)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.data.shape)

    @property
    def ndim(self) -> int:
        return len(self.dimensions)

    @property
    def datatype(self) -> Any:
        return self.dtype

    def __getitem__(self, index: Any) -> NDArray[Any]:
        found = np.asarray((self.values if self.changed is None else self.changed)[index])
        if self.valid:
            given = self.values[index]
            return np.where((given < self.valid[0]) | (given > self.valid[1]), np.nan, found)
        return found

    def __setitem__(self, index: Any, raw: NDArray[Any]) -> None:
        if self.changed is None:
            self.changed = self.values.copy(order="K")
        self.changed[index] = np.where(np.isnan(raw), self.changed[index], raw) if self.valid else raw

    def setncatts(self, attributes: Mapping[str, Any]) -> None:
        raise RunError(
            f"The analysis of {self.name} exceeds the range of its packing. Give its unpacked values, as "
            "xarray.decode_cf does."
        )

    def group(self) -> Any:
        return self.holder

    def chunking(self) -> str:
        return "contiguous"

    def endian(self) -> str:
        return "native"


class HeldDataset(_Attributed):
    path, parent, disk_format = "/", None, "MEMORY"

    def __init__(
        self,
        held: Held,
        variables: Mapping[str, HeldVariable],
        attributes: Mapping[str, Any],
        unlimited: Collection[str],
    ) -> None:
        self._held, self.attributes, self.groups = held, dict(attributes), dict[str, Any]()
        self.variables = {name: replace(own, holder=self) for name, own in variables.items()}
        self.dimensions = {
            dim: _Dimension(length, dim in unlimited)
            for own in variables.values()
            for dim, length in zip(own.dimensions, own.shape, strict=True)
        }

    def __getitem__(self, name: str) -> HeldVariable:
        return self.variables[name]

    def filepath(self) -> Held:
        return self._held
