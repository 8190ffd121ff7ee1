"""Where a rank keeps its members, so that it stays under the memory cap."""

import math
import os
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from parsmenkf.analysis.footprint import working_bytes
from parsmenkf.analysis.pipeline import assimilate
from parsmenkf.errors import InputError
from parsmenkf.formats.ensemble.boxes import BOX_VALUES
from parsmenkf.formats.scratch import MemberStore, ScratchStore
from parsmenkf.kernels.covariance import Diagonal
from parsmenkf.kernels.streams import Streams
from parsmenkf.kernels.tapers import Taper
from parsmenkf.observations.operators import Select
from parsmenkf.observations.vector import Observations
from parsmenkf.parallel.blocks import Blocks
from parsmenkf.parallel.machine import peak_memory, ranks_on_host, usable_memory
from parsmenkf.parallel.matrices import ByMember
from parsmenkf.parallel.team import Team
from parsmenkf.settings.job import Settings
from parsmenkf.settings.method import GLOBAL_FILTERS, Method
from parsmenkf.state.fields import StateLayout
from parsmenkf.state.geometry import ColumnSet, Geometry
from parsmenkf.state.grids.rectilinear import Rectilinear

_MB = 2**20
_LIBRARIES = 30 * _MB  # still to be loaded: SciPy's sparse matrices, and the NetCDF writer's buffers
_COMPILER = 220 * _MB
_COPIES_OF_BOX, _COPIES_OF_CHUNK = 6, 4
_PER_OBSERVATION = 150  # bytes for H, the values and the positions
_PER_OBSERVATION_ON_ROOT = 400  # while H is built
_PER_CELL_SEARCHED, _PER_LOCATION = 200, 50
_DEFAULT_SHARE = 0.7  # of what the machine allows, to leave room for the file cache and other programs


@dataclass(frozen=True)
class Need:
    """The bytes that a rank needs beside its members."""

    least: int  # if each phase can reuse what the last has freed
    ample: int  # if none can


def _resident() -> int:
    with suppress(OSError):
        return int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")
    return peak_memory()


def estimate_need(team: Team, settings: Settings, layout: StateLayout, n_obs: int, n_members: int) -> Need:
    """Collective."""
    kept = _LIBRARIES + _PER_OBSERVATION * n_obs
    kept += layout.size * (2 if any(field.mask for field in layout.fields) else 1)
    if settings.filter not in GLOBAL_FILTERS and not settings.dry_run:
        if settings.memory is None:
            kept += _COMPILER
        else:
            _load_compiled_loops(team, settings)
    grids = {field.horizontal for field in layout.fields if field.horizontal}
    if settings.radius is not None:
        kept += _PER_LOCATION * sum(grid.size for grid in grids)
    if team.is_root:
        kept += _PER_CELL_SEARCHED * sum(
            grid.size for grid in grids if not isinstance(grid.grid, Rectilinear)
        )
        kept += 16 * sum(grid.size for grid in grids if len(grid.dims) == 1)  # a sorted copy of the axis
    files = _COPIES_OF_BOX * 8 * min(BOX_VALUES, layout.size * n_members)
    files += _COPIES_OF_CHUNK * max(field.chunk_bytes for field in layout.fields)
    phases = (
        files,
        _PER_OBSERVATION_ON_ROOT * n_obs * team.is_root,
        working_bytes(settings, n_obs, n_members, team.size),
    )
    kept += _resident()
    return Need(kept + max(phases), kept + sum(phases))


def _load_compiled_loops(team: Team, settings: Settings) -> None:
    """Analyse a single value. The compiler's memory is then measured: it doubles if nothing is cached."""
    owners, first, origin = Blocks.even(2, team.size), np.zeros(1, np.intp), np.zeros((1, 2))
    state = ByMember(team, np.array([[-1.0, 1.0]])[:, owners[team.rank]].copy(), owners)
    geometry = (
        Geometry(Taper(1.0), [ColumnSet(origin, first, first[None])], origin) if settings.radius else None
    )
    observations = Observations(np.zeros(1), Diagonal(np.ones(1)), Select(first))
    assimilate(state, state, observations, Method(filter=settings.filter), Streams(0), geometry=geometry)


@contextmanager
def member_store(
    team: Team, settings: Settings, need: Need, shape: tuple[int, int], folder: Path
) -> Iterator[MemberStore]:
    """Yield an array if it fits under the cap beside the `need`, or else a scratch file. Collective."""
    allowed = usable_memory(ranks_on_host()) + _resident()
    most = max(team.allgather(need.least))
    with team.together():
        if settings.memory is not None and most > settings.memory:
            raise InputError(
                f"memory is {settings.memory / _MB:.0f}M, but this analysis needs about "
                f"{math.ceil(most / _MB)}M on a rank even with the members on disk. Raise it, use more "
                "ranks, or thin the observations."
            )
        if settings.memory is None and need.least > 2 * allowed:  # the estimate is generous
            raise InputError(
                f"This analysis needs about {need.least / _MB:.0f}M on a rank, and the machine allows "
                f"{allowed / _MB:.0f}M. Use more hosts or fewer ranks on each, or thin the observations."
            )
        cap = min(settings.memory or math.inf, _DEFAULT_SHARE * allowed)
        scratch = (
            ScratchStore(folder, *shape) if shape[1] and need.ample + 8 * math.prod(shape) > cap else None
        )
    if scratch is None:
        yield np.zeros(shape, order="F")
    else:
        with closing(scratch):
            yield scratch
