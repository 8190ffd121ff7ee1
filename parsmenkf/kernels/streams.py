"""Random draws keyed by seed, purpose, cycle, member and block of rows, never by rank or call order."""

import secrets
from dataclasses import dataclass
from hashlib import blake2b

import numpy as np

from parsmenkf.kernels.arrays import Array

BLOCK_ROWS = 4096  # part of what a seed means: changing it changes every user's draws


def fresh_seed() -> int:
    return secrets.randbits(53)  # survives a JSON reader that knows only doubles


@dataclass(frozen=True)
class Streams:
    seed: int
    cycle: int = 0

    def generator(self, purpose: str, member: int = 0) -> np.random.Generator:
        generator = np.random.Generator(np.random.SFC64(0))
        self._aim(generator, purpose, member, -1)
        return generator

    def normal(self, purpose: str, members: range, rows: slice, out: Array | None = None) -> Array:
        """Return standard normals, shaped (members, rows). Each row of `out` must be contiguous."""
        if out is None:
            out = np.empty((len(members), rows.stop - rows.start))
        generator = np.random.Generator(np.random.SFC64(0))
        for block in range(rows.start // BLOCK_ROWS, -(-rows.stop // BLOCK_ROWS)):
            first = block * BLOCK_ROWS - rows.start
            for member, draws in zip(members, out[:, max(first, 0) : first + BLOCK_ROWS], strict=True):
                self._aim(generator, purpose, member, block)
                if first < 0:
                    generator.standard_normal(-first)
                generator.standard_normal(out=draws)
        return out

    def _aim(self, generator: np.random.Generator, purpose: str, member: int, block: int) -> None:
        # A hash fills the whole state in a tenth of the time that a SeedSequence takes.
        key = f"{self.seed}/{purpose}/{self.cycle}/{member}/{block}".encode()
        state = np.frombuffer(blake2b(key, digest_size=32).digest(), "<u8").astype(np.uint64)
        generator.bit_generator.state = {
            "bit_generator": "SFC64",
            "state": {"state": state},
            "has_uint32": 0,
            "uinteger": 0,
        }
