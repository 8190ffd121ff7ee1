"""The twin presets: each one's model, settings, and first truth and ensemble."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from parsmenkf.kernels.arrays import Array, row_pieces
from parsmenkf.kernels.streams import Streams
from parsmenkf.models.builtin import Model
from parsmenkf.models.lorenz96 import Lorenz96
from parsmenkf.parallel.blocks import Blocks
from parsmenkf.parallel.matrices import SLAB_VALUES, ByMember

# Fills the ensemble and returns the truth, given the initial_std. Collective.
Start = Callable[[Model, ByMember, Streams, float], Array]


@dataclass(frozen=True)
class Experiment:
    make_model: Callable[[], Model]
    steps: int  # of the model in a cycle
    start: Start
    defaults: Mapping[str, Any]  # settings, which flags replace
    unscored: float = 0.0  # the share of the cycles that the means leave out
    noisy_observations: bool = True


def _ocean(points: int, **parameters: float) -> Model:
    from parsmenkf.models.qg import QuasiGeostrophic  # it loads numba

    return QuasiGeostrophic(points, **parameters)


def _noise(streams: Streams, purpose: str, size: int) -> Array:
    return streams.normal(purpose, range(1), slice(0, size))


def _scatter_about(centre: Array, std: float, ensemble: ByMember, streams: Streams) -> None:
    rows = slice(0, ensemble.n_rows)
    ensemble.store[rows] = (centre + std * streams.normal("initial members", ensemble.own_members, rows)).T


def _on_the_attractor(model: Model, ensemble: ByMember, streams: Streams, std: float) -> Array:
    """The truth is spun up from noise about the fixed point, and the members scatter about the truth."""
    truth = 8 + _noise(streams, "initial truth", model.size)
    if ensemble.team.is_root:
        model.advance(truth, 400)
    truth = ensemble.team.broadcast(truth)[0]
    _scatter_about(truth, std, ensemble, streams)
    return truth


def _about_a_wrong_background(model: Model, ensemble: ByMember, streams: Streams, std: float) -> Array:
    """A smooth truth. The background's error and the members' are white, of std times the truth's size."""
    xy = np.outer(*model.domain.axes.values()).ravel()
    truth = np.sin(4 * xy) * np.cos(2 * xy) + np.sin(2 * xy) + np.cos(4 * xy)
    std *= float(np.abs(truth).mean())
    _scatter_about(truth + std * _noise(streams, "background", model.size)[0], std, ensemble, streams)
    return truth


def _from_a_long_run(model: Model, ensemble: ByMember, streams: Streams, std: float) -> Array:
    """The members and then the truth are states of one long run, which the root deals out as it goes."""
    team, ranks = ensemble.team, range(ensemble.team.size)
    state = _noise(streams, "initial truth", model.size)
    if team.is_root:
        model.advance(state, 2000)
    own = np.empty((len(ensemble.own_members), model.size))
    for members in row_pieces(ensemble.n_members, model.size, SLAB_VALUES):
        held = Blocks.on_root(members.stop - members.start, team.size)
        samples = np.empty((held.counts[team.rank], model.size))
        for sample in samples:
            model.advance(state, 60)
            sample[:] = state[0]
        shares = [ensemble.members.overlap(rank, members) for rank in ranks]
        own[shares[team.rank]] = team.redistribute(
            samples, held, Blocks(part.stop - part.start for part in shares)
        )
    ensemble.store[slice(0, model.size)] = own.T
    if team.is_root:
        model.advance(state, 600)
    return team.broadcast(state)[0]


def _paper_lorenz96(size: int, members: int) -> Experiment:
    """The reading that comes nearest to the paper's table: see docs/reference/paper.md."""
    defaults = {"cycles": 100, "observed": 1.0, "obs_error": 0.01, "initial_std": 0.05, "inflation": 1.04}
    return Experiment(
        partial(Lorenz96, size),
        1,
        _on_the_attractor,
        {"members": members, **defaults},
        noisy_observations=False,
    )


def _paper_ocean(points: int, length: float) -> Experiment:
    defaults = {"members": 20, "cycles": 120, "observed": 0.5, "obs_error": 0.01, "initial_std": 2.5}
    return Experiment(partial(_ocean, points, length=length), 10, _about_a_wrong_background, defaults)


EXPERIMENTS = {
    "demo": Experiment(
        partial(_ocean, 33, length=0.4, dt=2.5, wind=2 * np.pi, rkh2=4e-11),
        8,
        _from_a_long_run,
        {"members": 128, "cycles": 80, "observed": 0.25, "obs_error": 4000.0, "inflation": 1.06},
        unscored=0.5,
    ),
    "lorenz96": Experiment(
        partial(Lorenz96, 40),
        1,
        _on_the_attractor,
        {
            "members": 40,
            "cycles": 1000,
            "observed": 1.0,
            "obs_error": 1.0,
            "initial_std": 1.0,
            "inflation": 1.06,
        },
        unscored=0.1,
    ),
    "lorenz96-500": _paper_lorenz96(500, 200),
    "lorenz96-1000": _paper_lorenz96(1000, 400),
    "lorenz96-3000": _paper_lorenz96(3000, 900),
    "lorenz96-5000": _paper_lorenz96(5000, 1500),
    "qg33": _paper_ocean(33, 0.4),
    "qg65": _paper_ocean(65, 1.0),
    "qg129": _paper_ocean(129, 1.0),
}
