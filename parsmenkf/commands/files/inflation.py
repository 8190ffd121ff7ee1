"""Adaptive inflation in statistics.nc, where one analysis of files leaves it for the next."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from parsmenkf.analysis.local_inflation import LocalInflation
from parsmenkf.errors import InputError
from parsmenkf.filters.inflation import START
from parsmenkf.formats import netcdf
from parsmenkf.formats.ensemble import statistics
from parsmenkf.kernels.arrays import Array, count
from parsmenkf.parallel.blocks import Blocks
from parsmenkf.parallel.matrices import ByMember
from parsmenkf.parallel.team import Team
from parsmenkf.state.fields import Field
from parsmenkf.state.store import Allocate

MAPS = {
    "inflation": "latest factor on the prior anomalies",
    "inflation_variance": "variance of the square of that factor, or 0 where it was never estimated",
}


@dataclass(frozen=True)
class Carried:
    """A job's kind of inflation, and the folder of the analysis that it goes on from."""

    kind: float | str
    folder: str | Path | None

    def check(self, team: Team, fields: Sequence[Field]) -> dict[str, float] | None:
        """Refuse a folder that does not fit, and return the state of a single factor. Collective."""
        state = None
        with team.together():
            if self.folder is not None and team.is_root:
                state = self._check(Path(self.folder) / statistics.NAME, fields)
        return team.broadcast(state) if self.folder is not None else None

    def _check(self, path: Path, fields: Sequence[Field]) -> dict[str, float] | None:
        remedy = f"Name the output folder of an analysis of this grid with --inflation {self.kind}."
        if not path.is_file():
            raise InputError(f"inflation_from: {self.folder} holds no {statistics.NAME}. {remedy}")
        with netcdf.open_dataset(path) as dataset:
            facts, local = netcdf.attributes(dataset), self.kind == "local"
            for field in fields:
                if local and any(statistics.find(dataset, f"{field.name}_{kind}") is None for kind in MAPS):
                    raise InputError(f"{path} holds no local inflation of {field.name}. {remedy}")
                if not statistics.on_same_grid(dataset, field):
                    raise InputError(f"{path} has {field.name} on another grid. {remedy}")
        if not local and any(f"inflation_{key}" not in facts for key in START):
            raise InputError(f"{path} holds no adaptive inflation. {remedy}")
        return None if local else {key: float(facts[f"inflation_{key}"]) for key in START}

    def load(self, state: ByMember, fields: Sequence[Field], allocate: Allocate) -> LocalInflation | None:
        """Each rank reads its own block of the rows. Collective."""
        if self.kind != "local":
            return None
        team = state.team
        with team.together():
            local = LocalInflation(
                state, allocate(Blocks.even(state.n_rows, team.size).counts[team.rank], 2, np.float64)
            )
            if self.folder is not None:
                path = Path(self.folder) / statistics.NAME
                for rows, block in statistics.read_maps(path, fields, list(MAPS), local.own):
                    if (block < 0).any() or np.isinf(block).any():
                        raise InputError(f"{path} holds an inflation that is negative or infinite. Mend it.")
                    local.table[local.holders.overlap(team.rank, rows)] = np.nan_to_num(block)
        return local


def maps_on_root(team: Team, local: LocalInflation, rows: slice) -> Array:
    """Return the columns of MAPS on the root, and no rows elsewhere. Collective."""
    held = Blocks(count(local.holders.overlap(rank, rows)) for rank in range(team.size))
    own = np.maximum(local.table[local.holders.overlap(team.rank, rows)], [1, 0])
    return team.redistribute(own, held, Blocks.on_root(held.total, team.size))
