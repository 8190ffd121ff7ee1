"""One cycle of a twin experiment: forecast, observe the truth, assimilate, and score."""

import math
import time
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from parsmenkf.analysis.outcome import Outcome
from parsmenkf.analysis.pipeline import assimilate
from parsmenkf.commands.twin.experiments import Experiment
from parsmenkf.cycling.loop import CycledEnsemble, CycleReport
from parsmenkf.cycling.scores import own_errors, rms, scores
from parsmenkf.errors import InputError, RunError
from parsmenkf.formats.checkpoint import Checkpoint
from parsmenkf.formats.cycle_state import CycleState
from parsmenkf.kernels.arrays import Array, Indices, pieces
from parsmenkf.kernels.covariance import Diagonal
from parsmenkf.kernels.streams import Streams
from parsmenkf.kernels.tapers import Taper
from parsmenkf.models.builtin import Model
from parsmenkf.observations.operators import Select
from parsmenkf.observations.vector import Observations
from parsmenkf.parallel.blocks import Blocks
from parsmenkf.parallel.matrices import SLAB_VALUES, ByMember
from parsmenkf.parallel.team import Team
from parsmenkf.parallel.threads import spread_over_threads
from parsmenkf.settings.job import Settings
from parsmenkf.state.geometry import Geometry, geometry_at

_BLOWN_UP = 1e30  # beyond any sound state, and small enough to square
_REFERENCES = ("truth", "free")
# Below this many flops BLAS's threads slow an analysis down, and then spin on the forecast's cores.
_THREADED_FLOPS = 1e9


def observed_indices(size: int, fraction: float) -> Indices:
    """Return evenly spaced state indices, as many as the fraction gives when rounded down."""
    count = math.floor(round(fraction * size, 6))
    if count == 0:
        raise InputError(f"observed {fraction:g} gives none of the {size} values. Give at least 1/{size}.")
    return np.arange(count) * size // count


def grid_geometry(model: Model, observed: Indices, settings: Settings) -> Geometry | None:
    """Return where the values are, counted in grid cells."""
    if settings.radius is None:
        return None
    shape = [len(axis) for axis in model.domain.axes.values()]
    cells = np.indices(shape, np.float64).reshape(len(shape), -1).T.copy()
    period = tuple(map(float, shape)) if model.domain.periodic else None
    return geometry_at(
        Taper(settings.radius, settings.taper, settings.length, period=period), cells, cells[observed]
    )


class Twin(CycledEnsemble[Settings]):
    """The truth and the free run are forecast like two more members, on the ranks that have the fewest."""

    def __init__(self, team: Team, experiment: Experiment, model: Model, settings: Settings) -> None:
        self._team, self._experiment, self._model, self.method = team, experiment, model, settings
        self._seed, self._obs_error = settings.seed or 0, settings.obs_error or 0.0
        members = Blocks.even(settings.members or 0, team.size)
        own = members.counts[team.rank]
        self._own_references = [
            name for k, name in enumerate(_REFERENCES) if (members.total + k) % team.size == team.rank
        ]
        self._runs = np.zeros((own + len(self._own_references), model.size))
        self._states = self._runs[:own]
        self.ensemble = ByMember(team, self._states.T, members)
        self.state = CycleState(list(range(members.total)))
        self.observed = observed_indices(model.size, settings.observed or 0.0)
        self._operator = Select(self.observed)
        self._covariance = Diagonal(np.full(len(self.observed), self._obs_error**2))
        self._geometry = grid_geometry(model, self.observed, settings)
        flops = (2 * model.size + 6 * len(self.observed)) * members.total**2 / team.size
        small = flops < _THREADED_FLOPS and settings.radius is None and settings.solver != "cholesky"
        self._blas, self._blas_threads = ThreadpoolController(), 1 if small else None

    def start(self) -> None:
        std = self.method.initial_std or 0.0
        truth = self._experiment.start(self._model, self.ensemble, Streams(self._seed), std)
        self.state.arrays = {"truth": truth, "free": self._exact_mean()}

    def resume(self, saved: Checkpoint) -> None:
        saved.load_members(self.ensemble)
        self.state = saved.state

    def has_observations(self, cycle: int) -> bool:
        return True

    def analyse(self, cycle: int, method: Settings, inflation_state: dict[str, Any] | None) -> CycleReport:
        truth, free = (self.state.arrays[name] for name in _REFERENCES)
        before = own_errors(self._model, self._states, truth)

        started = time.perf_counter()
        with self._blas.limit(limits=self._blas_threads):
            outcome = self._assimilate(cycle, truth, method, inflation_state)
        analysis_seconds = time.perf_counter() - started
        after = own_errors(self._model, self._states, truth)
        forecast, analysis = scores(self._team, self._model, [before, after], truth, self.ensemble.n_members)
        if not analysis.rmse + analysis.spread < _BLOWN_UP:
            raise self._blow_up("analysis", cycle)
        if not self._team.is_root:
            return CycleReport.of(outcome, {})

        series = {
            "time": cycle * self._experiment.steps * self._model.dt,
            "rmse_forecast": forecast.rmse,
            "rmse_analysis": analysis.rmse,
            "rmse_free": rms(self._model, free - truth),
            "spread_forecast": forecast.spread,
            "spread_analysis": analysis.spread,
            "seconds_analysis": analysis_seconds,
            "rank_histogram": forecast.rank_histogram,
        }
        return CycleReport.of(
            outcome,
            series,
            snapshots={"truth": truth, "analysis": analysis.mean, "free": free},
            detail=f"rmse {analysis.rmse:<9.3g} spread {analysis.spread:<9.3g}",
        )

    def forecast(self, cycle: int) -> None:
        """One reduction. These models would fail again if they were retried, so a blow-up ends the job."""
        references = dict(zip(self._own_references, self._runs[len(self._states) :], strict=True))
        for name, run in references.items():
            run[:] = self.state.arrays[name]

        def advance(batch: slice) -> bool:
            self._model.advance(self._runs[batch], self._experiment.steps)
            return bool(np.abs(self._runs[batch]).max() < _BLOWN_UP)

        sound = all(spread_over_threads(advance, pieces(len(self._runs), self._model.batch)))
        # Adding the other ranks' zeros changes no bit.
        runs = [references.get(name, np.zeros(self._model.size)) for name in _REFERENCES]
        shared = self._team.reduce(np.concatenate([*runs, [not sound]]))
        if shared[-1]:
            raise self._blow_up("model", cycle)
        self.state.arrays = dict(zip(_REFERENCES, shared[:-1].reshape(2, -1), strict=True))

    def _assimilate(
        self, cycle: int, truth: Array, method: Settings, inflation_state: dict[str, Any] | None
    ) -> Outcome:
        streams, values = Streams(self._seed, cycle), truth[self.observed]
        if self._experiment.noisy_observations:
            values += (
                self._obs_error * streams.normal("observation noise", range(1), slice(0, len(values)))[0]
            )
        return assimilate(
            self.ensemble,
            self.ensemble,
            Observations(values, self._covariance, self._operator),
            method,
            streams,
            geometry=self._geometry,
            model_noise=method.model_noise or None,
            inflation_state=inflation_state,
        )

    def _exact_mean(self) -> Array:
        """Sum the members in one order on any ranks, since the free run would magnify rounding."""
        mean = np.zeros(self._model.size)
        for round_ in self.ensemble.rounds(self.ensemble.slab_rows(SLAB_VALUES)):
            mean[round_[self._team.rank]] = np.ascontiguousarray(self.ensemble.fetch(round_)).mean(axis=1)
        return self._team.reduce(mean)

    def _blow_up(self, part: str, cycle: int) -> RunError:
        settings = self.method
        remedy = "Try less --inflation or more --members, or a local filter such as letkf with a --radius."
        if cycle == 1 and part == "model":
            remedy = "Give a smaller --initial-std."
        elif settings.algorithm.may_add_spread:
            remedy = "Partial localization can ruin an analysis: use --filter lenkf, or a longer --radius."
        elif settings.model_noise:
            remedy = "Try less --model-noise or --inflation."
        return RunError(f"The {part} blew up in cycle {cycle}: values passed {_BLOWN_UP:g}. {remedy}")
