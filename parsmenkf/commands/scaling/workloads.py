"""What a scaling run times: one analysis of random members, or a whole twin experiment."""

import math
import time
from abc import ABC, abstractmethod
from dataclasses import astuple, dataclass
from typing import Any

import numpy as np

from parsmenkf.analysis.pipeline import assimilate
from parsmenkf.commands.capacity import check_memory
from parsmenkf.commands.scaling.halos import surveying_halos
from parsmenkf.commands.twin.ensemble import Twin, observed_indices
from parsmenkf.commands.twin.experiments import EXPERIMENTS
from parsmenkf.kernels.arrays import Indices, pieces, row_pieces
from parsmenkf.kernels.covariance import Diagonal
from parsmenkf.kernels.streams import BLOCK_ROWS, Streams
from parsmenkf.kernels.tapers import Taper
from parsmenkf.observations.operators import Select
from parsmenkf.observations.vector import Observations
from parsmenkf.parallel.blocks import Blocks
from parsmenkf.parallel.counting import KINDS, CountingTeam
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
    traffic: dict[str, list[float]]  # for each kind of message: the calls, and the bytes of all ranks


class Stopwatch:
    """Of the time and the messages between `start` and `stop`. All is collective."""

    def __init__(self, team: CountingTeam) -> None:
        self._team = team

    def start(self) -> None:
        self._team.barrier()
        self._started, self._before = time.perf_counter(), self._team.counts.copy()

    def stop(self) -> None:
        self._seconds, self._counts = time.perf_counter() - self._started, self._team.counts - self._before

    def timing(self, phases: dict[str, float], cycles: int = 1) -> Timing:
        """Take this rank's phases of one of the `cycles`, and return the timing of one."""
        ranks = self._team.allgather((self._seconds, phases, self._counts / cycles))
        seconds, phases, _ = max(ranks, key=lambda rank: rank[0])
        counts = sum(rank[2] for rank in ranks) / np.array([len(ranks), 1])
        traffic = dict(zip(KINDS, counts.tolist(), strict=True))
        return Timing(seconds / cycles, phases, round(counts[:, 1].sum()), traffic)


class Workload(ABC):
    """All is collective. `sizes` and `facts`, which go into the run's record, are whole after `run`."""

    settings: Settings
    sizes: Sizes
    facts: dict[str, Any]

    @abstractmethod
    def warm_up(self) -> dict[str, Any]:
        """Do the work untimed. Return a `fingerprint` of its result, and its `halos`."""

    @abstractmethod
    def run(self) -> Timing: ...


class _InMemory(Workload):
    ensemble: ByMember

    @abstractmethod
    def run(self, briefly: bool = False) -> Timing: ...

    def warm_up(self) -> dict[str, Any]:
        """The fingerprint is a weighted sum of each member, which a change to any value would move."""
        with surveying_halos(self.settings.radius is not None) as halos:
            self.run(briefly=True)
        ensemble, sums = self.ensemble, np.zeros(self.ensemble.n_members)
        for rows in row_pieces(ensemble.n_rows, len(ensemble.own_members) + 1):
            weights = 2 + np.cos(np.arange(rows.start, rows.stop) * 2.4)
            sums[ensemble.own_members] += weights @ ensemble.local[rows]
        return {"fingerprint": ensemble.team.reduce(sums).tolist(), "halos": halos}


def grown(study: Study, factor: int) -> Sizes:
    """Return the sizes of a study's analysis, with `factor` times the state and the observations."""
    return Sizes((study.state or 0) * factor, (study.observations or 0) * factor, study.members or 0)


class OneAnalysis(_InMemory):
    """Standard normal members, observed at evenly spaced values with errors of 1, and analysed in place."""

    def __init__(self, team: Team, study: Study, layout: str, factor: int) -> None:
        self._team = team = CountingTeam(team)
        self.settings, self.facts = Settings(**study.method(layout)), {}
        self.sizes = sizes = grown(study, factor)
        check_memory(team, self.settings, *astuple(sizes))
        members = Blocks.even(sizes.members, team.size)
        self.ensemble = ByMember(team, np.empty((sizes.state, members.counts[team.rank])), members)
        observed = (np.arange(sizes.observations) * (sizes.state / sizes.observations)).astype(np.intp)
        values = Streams(0).normal("observation noise", range(1), slice(0, len(observed)))[0]
        self._observations = Observations(values, Diagonal(np.ones(len(observed))), Select(observed))
        self._geometry = None if study.radius is None else _square(sizes.state, observed, study.radius)

    def run(self, briefly: bool = False) -> Timing:
        watch, ensemble = Stopwatch(self._team), self.ensemble
        for rows in pieces(ensemble.n_rows, BLOCK_ROWS):
            ensemble.store[rows] = Streams(0).normal("initial members", ensemble.own_members, rows).T
        watch.start()
        outcome = assimilate(
            ensemble, ensemble, self._observations, self.settings, Streams(0), geometry=self._geometry
        )
        watch.stop()
        return watch.timing({phase: outcome.seconds.get(phase, 0.0) for phase in PHASES})


class WholeTwin(_InMemory):
    """A preset's start, forecasts, analyses and scores, without its output."""

    def __init__(self, team: Team, study: Study, layout: str, factor: int) -> None:
        self._team = team = CountingTeam(team)
        self._experiment, self.facts = EXPERIMENTS[study.twin or ""], {}
        self._model, defaults = self._experiment.make_model(), self._experiment.defaults
        members, self._cycles = factor * (study.members or defaults["members"]), study.cycles or 0
        settings = Settings(**{**defaults, **study.method(layout), "seed": 0, "members": members})
        self.settings, size = settings, self._model.size
        self.sizes = Sizes(size, len(observed_indices(size, settings.observed or 0.0)), members)
        check_memory(team, settings, *astuple(self.sizes))
        with team.root_first():  # it compiles the model
            self._model.advance(np.zeros((0, size)), 0)
            self._model.scored(np.zeros((0, size)))
        self._twin = Twin(team, self._experiment, self._model, settings)
        self.ensemble = self._twin.ensemble

    def run(self, briefly: bool = False) -> Timing:
        """A brief run has one cycle, after which chaos has not yet magnified the rounding."""
        watch = Stopwatch(self._team)
        watch.start()
        self._twin.start()
        rows = [self._twin.cycle(cycle + 1).series for cycle in range(1 if briefly else self._cycles)]
        watch.stop()
        names = {phase: f"seconds_{'analysis_' * (phase != 'forecast')}{phase}" for phase in PHASES}
        phases = {phase: float(np.sum([row.get(names[phase], 0.0) for row in rows])) for phase in PHASES}
        return watch.timing(self._team.broadcast(phases))  # only the root has a record


def _square(size: int, observed: Indices, radius: float) -> Geometry:
    cells = np.column_stack(np.divmod(np.arange(float(size)), math.isqrt(size)))
    return geometry_at(Taper(radius), cells, cells[observed])
