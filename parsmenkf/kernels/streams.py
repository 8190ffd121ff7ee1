"""Random draws keyed by seed, purpose, cycle, member and block of rows, never by rank or call order."""

import secrets
import threading
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from hashlib import blake2b
from typing import Any

import numpy as np

from parsmenkf.kernels.arrays import Array

BLOCK_ROWS = 4096  # part of what a seed means: changing it changes every user's draws


class _Reused(threading.local):
    """One generator for each thread, since making one costs as much as 3000 draws."""

    def __init__(self) -> None:
        self.generator = np.random.Generator(np.random.SFC64(0))


_REUSED = _Reused()


def fresh_seed() -> int:
    return secrets.randbits(53)  # survives a JSON reader that knows only doubles


@dataclass(frozen=True)
class Streams:
    seed: int
    cycle: int = 0

    def generator(self, purpose: str, member: int = 0) -> np.random.Generator:
        generator = np.random.Generator(np.random.SFC64(0))
        generator.bit_generator.state = next(self._states(purpose, [member], -1))
        return generator

    def normal(self, purpose: str, members: range, rows: slice, out: Array | None = None) -> Array:
        """Return standard normals, shaped (members, rows). Each row of `out` must be contiguous."""
        if out is None:
            out = np.empty((len(members), rows.stop - rows.start))
        bits, draw = _REUSED.generator.bit_generator, _REUSED.generator.standard_normal
        for block in range(rows.start // BLOCK_ROWS, -(-rows.stop // BLOCK_ROWS)):
            first = block * BLOCK_ROWS - rows.start
            places = out[:, max(first, 0) : first + BLOCK_ROWS]
            for bits.state, draws in zip(self._states(purpose, members, block), places, strict=True):
                if first < 0:
                    draw(-first)
                draw(out=draws)
        return out

    def _states(self, purpose: str, members: Iterable[int], block: int) -> Iterator[Any]:
        # A hash fills the whole state in a tenth of the time that a SeedSequence takes.
        key = f"{self.seed}/{purpose}/{self.cycle}/%d/{block}".encode()
        digests = b"".join([blake2b(key % member, digest_size=32).digest() for member in members])
        inner: dict[str, Any] = {}
        state = {"bit_generator": "SFC64", "state": inner, "has_uint32": 0, "uinteger": 0}
        for inner["state"] in np.frombuffer(digests, "<u8").reshape(-1, 4):
            yield state
