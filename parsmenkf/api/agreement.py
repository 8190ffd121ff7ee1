"""Arguments that all ranks must pass alike. A difference would give a wrong answer, or a hang."""

import zlib
from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np

from parsmenkf.errors import InputError
from parsmenkf.kernels.covariance import BlockGroup
from parsmenkf.parallel.team import Team


def require_same(team: Team, arguments: Mapping[str, Any]) -> None:
    """Raise InputError on every rank, naming the first argument whose checksum differs. Collective."""
    if team.size == 1:
        return
    sums = team.allgather({name: _checksum(value) for name, value in arguments.items()})
    for name in arguments:
        for rank, theirs in enumerate(sums):
            if theirs.get(name) != sums[0].get(name):
                raise InputError(f"{name} differs between ranks 0 and {rank}. Pass the same on every rank.")


def _checksum(value: Any) -> int:
    if isinstance(value, BlockGroup):  # its roots were computed, and other hardware may round them otherwise
        value = [value.starts, f"{value.roots.sum():.6e}"]
    elif is_dataclass(value):
        value = [getattr(value, item.name) for item in fields(value)]
    elif hasattr(value, "indptr"):
        value = [value.indptr.astype(np.intp), value.indices.astype(np.intp), value.data.astype(np.float64)]
    if isinstance(value, list):
        value = tuple(_checksum(item) for item in value)
    if isinstance(value, np.ndarray):
        return zlib.crc32(np.ascontiguousarray(value).data) if value.size else 0
    return zlib.crc32(repr(value).encode())
