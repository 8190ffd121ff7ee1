"""What a scaling run times: one analysis of random members, or a whole twin experiment."""

import math
import time
from dataclasses import astuple, dataclass

import numpy as np

from parsmenkf.analysis.pipeline import assimilate
from parsmenkf.commands.capacity import check_memory
from parsmenkf.commands.twin.ensemble import Twin, observed_indices
from parsmenkf.commands.twin.experiments import EXPERIMENTS
from parsmenkf.kernels.arrays import Indices, pieces
from parsmenkf.kernels.covariance import Diagonal
from parsmenkf.kernels.streams import BLOCK_ROWS, Streams
from parsmenkf.kernels.tapers import Taper
from parsmenkf.observations.operators import Select
from parsmenkf.observations.vector import Observations
from parsmenkf.parallel.blocks import Blocks
from parsmenkf.parallel.matrices import ByMember
from parsmenkf.parallel.team import Team
from parsmenkf.settings.job import Settings
from parsmenkf.settings.study import Study
from parsmenkf.state.geometry import Geometry, geometry_at

PHASES = ("forecast", "observe", "solve", "apply")


@dataclass(frozen=True)
class Sizes:
    state: int
    observations: int
    members: int


@dataclass(frozen=True)
class Timing:
    """The same on every rank."""

    seconds: float  # of the slowest rank
    phases: dict[str, float]
    bytes_sent: int  # by all ranks


def grown(study: Study, factor: int) -> Sizes:
    """Return the sizes of a study's analysis, with `factor` times the state and the observations."""
    return Sizes((study.state or 0) * factor, (study.observations or 0) * factor, study.members or 0)


class OneAnalysis:
    """Standard normal members, observed at evenly spaced values with errors of 1, and analysed in place."""

    def __init__(self, team: Team, study: Study, layout: str, factor: int) -> None:
        self._team, self._settings = team, Settings(**study.method(layout))
        self.sizes = sizes = grown(study, factor)
        check_memory(team, self._settings, *astuple(sizes))
        members = Blocks.even(sizes.members, team.size)
        self.ensemble = ByMember(team, np.empty((sizes.state, members.counts[team.rank])), members)
        observed = (np.arange(sizes.observations) * (sizes.state / sizes.observations)).astype(np.intp)
        values = Streams(0).normal("observation noise", range(1), slice(0, len(observed)))[0]
        self._observations = Observations(values, Diagonal(np.ones(len(observed))), Select(observed))
        self._geometry = None if study.radius is None else _square(sizes.state, observed, study.radius)

    def run(self, briefly: bool = False) -> Timing:
        team, ensemble = self._team, self.ensemble
        for rows in pieces(ensemble.n_rows, BLOCK_ROWS):
            ensemble.store[rows] = Streams(0).normal("initial members", ensemble.own_members, rows).T
        start = _start(team)
        outcome = assimilate(
            ensemble, ensemble, self._observations, self._settings, Streams(0), geometry=self._geometry
        )
        return _finish(team, start, outcome.seconds)


class WholeTwin:
    """A preset's start, forecasts, analyses and scores, without its output."""

    def __init__(self, team: Team, study: Study, layout: str, factor: int) -> None:
        self._team, self._experiment = team, EXPERIMENTS[study.twin or ""]
        self._model, defaults = self._experiment.make_model(), self._experiment.defaults
        members, self._cycles = factor * (study.members or defaults["members"]), study.cycles or 0
        settings = Settings(**{**defaults, **study.method(layout), "seed": 0, "members": members})
        size = self._model.size
        self.sizes = Sizes(size, len(observed_indices(size, settings.observed or 0.0)), members)
        check_memory(team, settings, *astuple(self.sizes))
        with team.root_first():  # it compiles the model
            self._model.advance(np.zeros((0, size)), 0)
            self._model.scored(np.zeros((0, size)))
        self._twin = Twin(team, self._experiment, self._model, settings)
        self.ensemble = self._twin.ensemble

    def run(self, briefly: bool = False) -> Timing:
        """A brief run has one cycle, after which chaos has not yet magnified the rounding."""
        start = _start(self._team)
        self._twin.start()
        rows = [self._twin.cycle(cycle + 1).series for cycle in range(1 if briefly else self._cycles)]
        names = {phase: f"seconds_{'analysis_' * (phase != 'forecast')}{phase}" for phase in PHASES}
        phases = {phase: float(np.sum([row.get(names[phase], 0.0) for row in rows])) for phase in PHASES}
        return _finish(self._team, start, self._team.broadcast(phases))  # only the root has a record


def _start(team: Team) -> tuple[float, int]:
    team.barrier()
    return time.perf_counter(), team.bytes_sent


def _finish(team: Team, start: tuple[float, int], phases: dict[str, float]) -> Timing:
    ranks = team.allgather((time.perf_counter() - start[0], phases, team.bytes_sent - start[1]))
    seconds, phases, _ = max(ranks, key=lambda rank: rank[0])
    return Timing(seconds, {phase: phases.get(phase, 0.0) for phase in PHASES}, sum(r[2] for r in ranks))


def _square(size: int, observed: Indices, radius: float) -> Geometry:
    cells = np.column_stack(np.divmod(np.arange(float(size)), math.isqrt(size)))
    return geometry_at(Taper(radius), cells, cells[observed])
