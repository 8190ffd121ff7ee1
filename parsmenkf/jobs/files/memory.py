"""Where a rank keeps its members, so that it stays under the memory cap."""

import math
import os
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path

import numpy as np

from parsmenkf.analysis.footprint import working_bytes
from parsmenkf.errors import InputError
from parsmenkf.formats.ensemble.boxes import BOX_VALUES
from parsmenkf.formats.ensemble.fields import Layout
from parsmenkf.formats.scratch import MemberStore, ScratchStore
from parsmenkf.observing.grids import Rectilinear
from parsmenkf.parallel.machine import peak_memory, ranks_on_host, usable_memory
from parsmenkf.parallel.team import Team
from parsmenkf.settings.job import Settings

_MB = 2**20
_LIBRARIES = 30 * _MB  # still to be loaded: SciPy's sparse matrices, and the NetCDF writer's buffers
_COPIES_OF_BOX, _COPIES_OF_CHUNK = 6, 4
_PER_OBSERVATION = 200  # bytes for H, the values and the positions
_PER_OBSERVATION_ON_ROOT = 300  # for building H, and the columns of observations.csv
_PER_CELL_SEARCHED, _PER_LOCATION = 200, 50
_DEFAULT_SHARE = 0.7  # of what the machine allows, to leave room for the file cache and other programs


def _resident() -> int:
    with suppress(OSError):
        return int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")
    return peak_memory()


def needed_bytes(team: Team, settings: Settings, layout: Layout, n_obs: int, n_members: int) -> int:
    """Return what this rank needs beside its members."""
    grids = {field.horizontal for field in layout.fields if field.horizontal}
    files = _COPIES_OF_BOX * 8 * min(BOX_VALUES, layout.size * n_members)
    files += _COPIES_OF_CHUNK * max(field.chunk_bytes for field in layout.fields)
    own = layout.size * (2 if any(field.mask for field in layout.fields) else 1) + _PER_OBSERVATION * n_obs
    if settings.radius is not None:
        own += _PER_LOCATION * sum(grid.size for grid in grids)
    if team.is_root:
        searched = sum(grid.size for grid in grids if not isinstance(grid.grid, Rectilinear))
        own += 16 * sum(grid.size for grid in grids if len(grid.dims) == 1)  # a sorted copy of the axis
        own += _PER_OBSERVATION_ON_ROOT * n_obs + _PER_CELL_SEARCHED * searched
    return _resident() + _LIBRARIES + own + files + working_bytes(settings, n_obs, n_members, team.size)


@contextmanager
def member_store(
    team: Team, settings: Settings, needed: int, shape: tuple[int, int], folder: Path
) -> Iterator[MemberStore]:
    """Yield an array if it fits under the cap beside what is `needed`, or else a scratch file. Collective."""
    allowed = usable_memory(ranks_on_host()) + _resident()
    most = max(team.allgather(needed))
    with team.together():
        if settings.memory is not None and most > settings.memory:
            raise InputError(
                f"memory is {settings.memory / _MB:.0f}M, but this analysis needs about "
                f"{math.ceil(most / _MB)}M on a rank even with the members on disk. Raise it, use more "
                "ranks, or thin the observations."
            )
        if settings.memory is None and needed > 2 * allowed:  # the estimate is generous
            raise InputError(
                f"This analysis needs about {needed / _MB:.0f}M on a rank, and the machine allows "
                f"{allowed / _MB:.0f}M. Use more hosts or fewer ranks on each, or thin the observations."
            )
        cap = min(settings.memory or math.inf, _DEFAULT_SHARE * allowed)
        scratch = ScratchStore(folder, *shape) if shape[1] and needed + 8 * math.prod(shape) > cap else None
    if scratch is None:
        yield np.zeros(shape, order="F")
    else:
        with closing(scratch):
            yield scratch
