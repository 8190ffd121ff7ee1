"""Where a rank keeps its members, so that it stays under the memory cap."""

import ctypes
import math
import os
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from parsmenkf.analysis.field_statistics import compiled_moments
from parsmenkf.analysis.footprint import working_bytes
from parsmenkf.analysis.pipeline import assimilate
from parsmenkf.commands.files.ensemble import FileEnsemble
from parsmenkf.commands.files.problem import FileProblem, used_positions
from parsmenkf.errors import InputError
from parsmenkf.formats.ensemble.boxes import BOX_VALUES
from parsmenkf.formats.scratch import ScratchStore
from parsmenkf.kernels.covariance import Diagonal
from parsmenkf.kernels.streams import Streams
from parsmenkf.kernels.tapers import Taper
from parsmenkf.observations.interpolation import PIECE_VALUES
from parsmenkf.observations.observing import BLOCK_VALUES
from parsmenkf.observations.operators import Select
from parsmenkf.observations.set import ObservationSet
from parsmenkf.observations.superobs import merged_away
from parsmenkf.observations.vector import Observations
from parsmenkf.parallel.blocks import Blocks
from parsmenkf.parallel.machine import peak_memory, ranks_on_host, usable_memory
from parsmenkf.parallel.matrices import SLAB_VALUES, ByMember
from parsmenkf.parallel.team import Team
from parsmenkf.settings.job import Settings
from parsmenkf.settings.method import Method
from parsmenkf.state.columns import same_places
from parsmenkf.state.geometry import geometry_at
from parsmenkf.state.lattice import kept_nodes
from parsmenkf.state.runs import Runs
from parsmenkf.state.store import Allocate

_MB = 2**20
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
_LIBRARIES = 20 * _MB  # the NetCDF library's buffers
_COMPILER = 220 * _MB
_COPIES_OF_BOX, _COPIES_OF_CHUNK, _COPIES_OF_PIECE = 5, 4, 16
_HALF_OF_SLABS, _UNNEEDED_SLABS = (
    9,
    3,
)  # of a localized filter's. The latter are for exchanges and relaxation.
_TREE = 128  # bytes for a location, which are free again before the first node is solved
_PER_ROW, _PER_ROW_AT_END = 56, 144  # bytes: to take a row in, and more for its departures and its fit
_DEFAULT_SHARE = 0.7  # of what the machine allows, to leave room for the file cache and other programs
_DRIFT = 5  # MB by which the resident memory differs between runs, so that the cap we name is accepted
_UNEVEN = 2  # merging thins the densest rows most, so this times the whole's share is left there at most
_SAMPLE = 1024  # observations, from which the size of a halo is judged


@dataclass(frozen=True)
class Sizes:
    values: int
    locations: int  # those with weights of their own
    observations: int  # on the fullest rank, times the ranks
    members: int
    chunk_bytes: int = 0
    halo_share: float | None = None  # of the observations, in the fullest halo
    in_reach: int = 5000  # the most observations that reach one location
    groups: int = 1  # of variables that take the same observations
    rows: int = 0  # as `observations`, but before they merge


@dataclass(frozen=True)
class Need:
    """The bytes that a rank needs beside its members."""

    least: int  # if each phase can reuse what the last has freed
    ample: int  # if none can


def keep_freed_memory() -> None:
    """Let glibc reuse blocks of a few MB. Else each slab, and each opening of a file, faults in new pages."""
    with suppress(AttributeError):
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_MMAP_THRESHOLD, 6 * _MB)
        mallopt(_M_TRIM_THRESHOLD, 32 * _MB)


def return_freed_memory() -> None:
    """Between phases, since the next may need it in other sizes."""
    with suppress(AttributeError):
        ctypes.CDLL(None).malloc_trim(0)


def _resident() -> int:
    return_freed_memory()  # else what reading has freed would count, and differently in each run
    with suppress(OSError):
        return int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")
    return peak_memory()


def estimate_need(settings: Settings, sizes: Sizes, ranks: int) -> Need:
    """It counts on from what this process holds now: its description of the state, and its observations."""
    share = -(-sizes.observations // ranks)
    rows = max(-(-sizes.rows // ranks), share)
    kept = _resident() + _PER_ROW * rows
    if settings.static:  # the predictions are kept as they are, and scaled
        kept += 2 * 8 * share * sizes.members + 3 * 8 * 2 * SLAB_VALUES
    if settings.algorithm.takes_radius and not settings.dry_run and settings.memory is None:
        kept += _COMPILER
    files = (
        _LIBRARIES
        + _COPIES_OF_BOX * 8 * min(BOX_VALUES, sizes.values * sizes.members)
        + _COPIES_OF_CHUNK * sizes.chunk_bytes
    )
    blocks = _COPIES_OF_PIECE * PIECE_VALUES + 3 * BLOCK_VALUES
    observing = 8 * (share * sizes.members + min(blocks, 200 * sizes.observations * sizes.members))
    counts = (sizes.observations, sizes.members, ranks, sizes.halo_share, sizes.locations, sizes.in_reach)
    solving, spared = working_bytes(settings, *counts, sizes.groups), 0
    if settings.algorithm.takes_radius:  # with the members on disk, its slabs and its nodes take half
        more = (
            settings.rtps or settings.rtpp or settings.static or settings.dfs or settings.inflation == "local"
        )
        spared = 8 * SLAB_VALUES * (_HALF_OF_SLABS + _UNNEEDED_SLABS * (ranks == 1 and not more))
    if settings.stride > 1:
        nodes = 64 * -(-sizes.members // 8) * sizes.members * kept_nodes(sizes.members) * sizes.groups
        solving += nodes + max(24 * SLAB_VALUES, 8 * 64 * sizes.members**2)  # with those being solved
        spared += nodes // 2 + min(nodes // 2, _TREE * sizes.locations // ranks)
    phases = (files, observing, solving - spared, _PER_ROW_AT_END * rows)
    return Need(kept + max(phases), kept + sum(phases) + spared)


def _locations(ensemble: FileEnsemble, problem: FileProblem, missing: Runs) -> int:
    """Count those that have weights of their own. Equal grids share them, unless levels count."""
    gridded = [(field, field.horizontal) for field in ensemble.fields if field.horizontal]
    if problem.scale:
        layered = {(grid, field.layers) for field, grid in gridded}
        return sum(grid.size * layers for grid, layers in layered) + problem.holders.total
    first = {grid: grid for _, grid in gridded}
    first = {grid: next(known for known in first if same_places(known, grid)) for grid in first}
    present = dict.fromkeys(first.values(), 0)
    for field, grid in gridded:
        present[first[grid]] += field.size - missing.count(problem.layout.rows(field))
    return sum(min(grid.size, cells) for grid, cells in present.items()) + problem.holders.total


def _sizes(
    table: ObservationSet, ensemble: FileEnsemble, problem: FileProblem, missing: Runs, lean: bool
) -> Sizes:
    """Collective."""
    team, fields = table.team, problem.layout.fields
    held = Blocks(team.allgather(int(table.used.sum())))
    left = held.counts[team.rank] - (merged_away(table, problem.merged) if lean and not problem.timed else 0)
    taken = Blocks(team.allgather(left))
    chunk_bytes = max(field.chunk_bytes for field in fields)
    sizes = Sizes(
        problem.layout.size,
        _locations(ensemble, problem, missing),
        max(taken.counts) * team.size,
        len(ensemble.members) + len(ensemble.static or ()),
        chunk_bytes,
        groups=len(problem.updates) + bool(problem.holders.total) if problem.updates else 1,
        rows=max(held.counts) * team.size,
    )
    if problem.taper is None or not held.total:
        return sizes
    step = -(-held.total // _SAMPLE)
    sample, radii = (
        slice(-held.starts[team.rank] % step, None, step),
        problem.radii.of(table.source[table.used]),
    )
    own = problem.taper.embed(used_positions(table, ensemble)[sample], None)
    own[:, 3] = problem.taper.straight(problem.taper.radius if radii is None else radii[sample, 0])
    points, reach = np.hsplit(team.join(own, team.blocks(len(own))), [3])
    # A rank's domain holds about its share of the observations, and its halo those a radius further out.
    distances = np.sqrt(sum(np.subtract.outer(axis, axis) ** 2 for axis in points.T))
    domains = np.sort(distances)[:, (len(points) - 1) // team.size, None]
    halo, near = ((distances <= r + reach.T).mean(axis=1).max() for r in (domains, 0))
    in_reach = min(1.25 * near, 1.0) * min(held.total, _UNEVEN * taken.total)
    return replace(sizes, halo_share=min(1.25 * halo, 1.0), in_reach=int(in_reach) + 1)


def _load_compiled_loops(team: Team, settings: Settings) -> None:
    """Analyse a single value. The compiler's memory is then measured: it doubles if nothing is cached."""
    owners, first, origin = Blocks.even(2, team.size), np.zeros(1, np.intp), np.zeros((1, 2))
    state = ByMember(team, np.array([[-1.0, 1.0]])[:, owners[team.rank]].copy(), owners)
    geometry = geometry_at(Taper(1.0), origin, origin) if settings.radius else None
    observations = Observations(np.zeros(1), Diagonal(np.ones(1)), Select(first))
    method = Method(filter=settings.filter, inflation=settings.inflation)
    assimilate(state, state, observations, method, Streams(0), geometry=geometry)
    compiled_moments(np.zeros((1, 2)))


@contextmanager
def allocator(
    table: ObservationSet,
    ensemble: FileEnsemble,
    problem: FileProblem,
    settings: Settings,
    members: int,
    missing: Runs,
    folder: Path,
    lean: bool = False,
) -> Iterator[Allocate]:
    """Give arrays if the `members` bytes and the statistics fit under the cap, or else files. Collective."""
    team = table.team
    if settings.algorithm.takes_radius and not settings.dry_run and settings.memory is not None:
        _load_compiled_loops(team, settings)
    need = estimate_need(settings, _sizes(table, ensemble, problem, missing, lean), team.size)
    allowed = usable_memory(ranks_on_host()) + _resident()
    most = max(team.allgather(need.least))
    with team.together():
        if settings.memory is not None and most > settings.memory:
            raise InputError(
                f"memory is {settings.memory / _MB:.0f}M, but this analysis needs about "
                f"{math.ceil(most / _MB) + _DRIFT}M on a rank even with the members on disk. Raise it, "
                "use more ranks, or thin the observations."
            )
        if settings.memory is None and need.least > 2 * allowed:  # the estimate is generous
            raise InputError(
                f"This analysis needs about {need.least / _MB:.0f}M on a rank, and the machine allows "
                f"{allowed / _MB:.0f}M. Use more hosts or fewer ranks on each, or thin the observations."
            )
    numbers = (4 + settings.dfs) * (1 + bool(settings.model_noise)) + 2 * (
        settings.inflation == "local"
    )  # for each cell
    statistics = 8 * numbers * problem.updated // team.size
    fits = need.ample + members + statistics <= min(settings.memory or math.inf, _DEFAULT_SHARE * allowed)
    with ExitStack() as files:

        def allocate(rows: int, columns: int, dtype: Any) -> Any:
            if fits or not rows * columns:
                return np.zeros((rows, columns), dtype)
            return files.enter_context(closing(ScratchStore(folder, rows, columns, dtype)))

        yield allocate
