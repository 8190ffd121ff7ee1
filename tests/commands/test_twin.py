import h5py
import numpy as np
import pytest

from parsmenkf.commands.twin import experiments
from parsmenkf.commands.twin.ensemble import grid_geometry, observed_indices
from parsmenkf.commands.twin.experiments import EXPERIMENTS
from parsmenkf.errors import InputError, RunError
from parsmenkf.formats.history import read_history
from parsmenkf.models.lorenz96 import Lorenz96
from parsmenkf.models.qg import QuasiGeostrophic
from parsmenkf.settings.filters import FILTERS
from parsmenkf.settings.job import Settings
from parsmenkf.settings.presets import PRESETS
from tests.support.files import on_root
from tests.support.launch import run_python
from tests.support.reference import GLOBAL_FILTERS
from tests.support.twins import Recorder, assert_same_results, twin


def saved_states(folder, cycle):
    path = folder / f"checkpoints/{cycle:06}"
    with h5py.File(path / "members-00000.h5") as piece, h5py.File(path / "state.h5") as state:
        return piece["members"][:].T.copy(), state["arrays/truth"][:], state["arrays/free"][:]


def test_that_the_command_line_lists_every_preset():
    assert tuple(EXPERIMENTS) == PRESETS


@pytest.mark.long
def test_that_the_demo_beats_the_free_run_tenfold_with_a_fair_spread(tmp_path):
    summary = twin(tmp_path, "demo", listener=(heard := Recorder()))

    assert summary["rmse"]["analysis"] < summary["rmse"]["free"] / 10
    assert 0.3 < summary["spread"]["analysis"] / summary["rmse"]["analysis"] < 3
    assert summary["observations"] == {"read": 80 * 240, "used": 80 * 240, "rejected": {}}
    assert (heard.done, heard.warnings) == (list(range(81)), [])
    assert f"{summary['rmse']['analysis']:.4g}" in heard.notes[-1]


@pytest.mark.parametrize(
    ("flags", "published"),
    [
        ({"members": 40, "inflation": 1.06}, 0.22),
        ({"filter": "denkf", "members": 40, "inflation": 1.01}, 0.185),
        ({"filter": "etkf", "members": 24, "inflation": 1.02}, 0.19),
        ({"filter": "letkf", "members": 10, "inflation": 1.04, "radius": 15}, 0.21),
        ({"filter": "eakf", "members": 10, "inflation": 1.05, "radius": 15}, 0.22),
    ],
    ids=lambda value: value.get("filter", "enkf") if isinstance(value, dict) else value,
)
@pytest.mark.long
def test_that_lorenz96_gives_the_known_score_and_no_warning(tmp_path, flags, published):
    summary = twin(tmp_path, cycles=2200, listener=(heard := Recorder()), **flags)

    assert summary["rmse"]["analysis"] == pytest.approx(published, rel=0.1)
    assert heard.warnings == []


@pytest.mark.long
def test_that_adaptive_inflation_comes_near_the_tuned_letkf(tmp_path):
    summary = twin(tmp_path, cycles=2200, filter="letkf", members=10, radius=15, inflation="adaptive")

    assert summary["rmse"]["analysis"] < 1.2 * 0.21


@pytest.mark.parametrize(("preset", "cycles"), [("qg33", 6), ("lorenz96-500", 6)])
@pytest.mark.long
def test_that_all_solvers_give_one_error(tmp_path, preset, cycles):
    ways = [{}, {"pivot": True}, {"layout": "rows"}, {"solver": "cholesky"}, {"solver": "svd"}]
    errors = [
        twin(tmp_path, preset, cycles=cycles, overwrite=True, **way)["rmse"]["analysis"] for way in ways
    ]

    np.testing.assert_allclose(errors, errors[0], rtol=1e-7)


def test_that_the_history_holds_the_errors_and_spreads_of_the_saved_ensembles(tmp_path):
    summary = twin(tmp_path, "qg33", members=6, cycles=2, checkpoint_every=1)
    model, history = QuasiGeostrophic(33, length=0.4), read_history(tmp_path)
    forecast, earlier_truth, earlier_free = saved_states(tmp_path, 1)
    analysis, truth, free = saved_states(tmp_path, 2)
    references = np.stack([earlier_truth, earlier_free])
    for states in (forecast, references):
        model.advance(states, 10)

    np.testing.assert_array_equal(references, [truth, free])
    for name, states in {"forecast": forecast, "analysis": analysis, "free": free[None]}.items():
        psi = model.scored(states)
        error = np.sqrt(np.mean((psi.mean(axis=0) - model.scored(truth[None])) ** 2))
        assert history.series[f"rmse_{name}"][1] == pytest.approx(error, rel=1e-10)
        assert summary["rmse"][name] == pytest.approx(history.series[f"rmse_{name}"].mean())
        if name != "free":
            spread = np.sqrt(psi.var(axis=0, ddof=1).mean())
            assert history.series[f"spread_{name}"][1] == pytest.approx(spread, rel=1e-10)
    ranks = [np.searchsorted(np.sort(column), value) for column, value in zip(forecast.T, truth, strict=True)]
    assert history.series["rank_histogram"][1].tolist() == [ranks.count(rank) for rank in range(7)]
    for name, state in {"truth": truth, "analysis": analysis.mean(axis=0), "free": free}.items():
        np.testing.assert_allclose(history.snapshots.fields[name][-1], state.reshape(31, 31), atol=1e-12)
    assert history.series["time"].tolist() == pytest.approx([12.7, 25.4])
    assert summary["seconds"]["total"] > summary["seconds"]["forecast"] + summary["seconds"]["analysis"] > 0


def test_that_the_first_tenth_of_lorenz96_is_not_scored(tmp_path):
    summary = twin(tmp_path, cycles=30)
    with h5py.File(tmp_path / "history.h5") as file:
        assert summary["rmse"]["analysis"] == pytest.approx(file["rmse_analysis"][3:].mean())


@pytest.mark.parametrize("name", FILTERS)
def test_that_every_filter_gives_the_one_rank_twin(team, mpi_tmp_path, name):
    flags = {"filter": name, "members": 5, "cycles": 5, "observed": 0.6, "model_noise": 0.05, "rtps": 0.2}
    flags |= {"inflation": "adaptive", "outlier": 4} | ({} if name in GLOBAL_FILTERS else {"radius": 18})
    twin(mpi_tmp_path / "all", team=team, **flags)
    on_root(team, lambda: twin(mpi_tmp_path / "alone", **flags))

    assert_same_results(mpi_tmp_path / "all", mpi_tmp_path / "alone", 1e-10)


@pytest.mark.parametrize("preset", ["demo", "qg33"])
def test_that_the_truth_and_the_free_run_are_the_same_bits_on_any_ranks(
    team, mpi_tmp_path, monkeypatch, preset
):
    on_root(team, lambda: twin(mpi_tmp_path / "alone", preset, members=5, cycles=2))
    monkeypatch.setattr(experiments, "SLAB_VALUES", 2 * 961)  # the demo deals its members in three rounds
    twin(mpi_tmp_path / "all", preset, team, members=5, cycles=2)
    found, alone = (read_history(mpi_tmp_path / name).snapshots.fields for name in ("all", "alone"))

    np.testing.assert_array_equal([found["truth"], found["free"]], [alone["truth"], alone["free"]])
    assert_same_results(mpi_tmp_path / "all", mpi_tmp_path / "alone", 1e-8)


@pytest.mark.parametrize(
    "flags",
    [
        {"seed": 1},
        {"members": 11},
        {"observed": 0.5},
        {"obs_error": 0.5},
        {"initial_std": 0.5},
        {"inflation": 1.0},
        {"model_noise": 0.1},
        {"rtps": 0.5},
        {"outlier": 1.0},
    ],
    ids=lambda flags: next(iter(flags)),
)
def test_that_a_flag_replaces_the_presets_setting_and_has_an_effect(tmp_path, flags):
    plain, changed = twin(tmp_path / "a", cycles=3), twin(tmp_path / "b", cycles=3, **flags)
    counts = changed["observations"]

    assert flags.items() <= changed["settings"].items()
    assert changed["rmse"]["analysis"] != plain["rmse"]["analysis"]
    assert counts["used"] + sum(counts["rejected"].values()) == counts["read"]
    assert bool(counts["rejected"]) == ("outlier" in flags)


@pytest.mark.parametrize(
    ("size", "fraction", "count"), [(961, 0.7, 672), (3969, 0.9, 3572), (16129, 0.5, 8064), (100, 0.29, 29)]
)
def test_that_the_observed_share_is_rounded_down_and_evenly_spaced(size, fraction, count):
    indices = observed_indices(size, fraction)

    assert len(indices) == count
    assert set(np.diff([*indices, size])) <= {size // count, size // count + 1}


def test_that_a_radius_counts_grid_cells_and_wraps_around_the_ring_only():
    settings = Settings(filter="letkf", radius=3)
    ring = grid_geometry(Lorenz96(40), np.array([39]), settings)
    basin = grid_geometry(QuasiGeostrophic(33), np.array([2 * 31 + 5]), settings)

    assert (ring.taper.period, ring.obs_coords.tolist()) == ((40,), [[39]])
    assert (basin.taper.period, basin.obs_coords.tolist()) == (None, [[2, 5]])


def test_that_a_diverging_filter_is_warned_of_once(tmp_path):
    summary = twin(tmp_path, members=5, inflation=1.0, cycles=200, listener=(heard := Recorder()))

    assert summary["rmse"]["analysis"] > 3
    assert 1 <= len(heard.warnings) <= 2
    assert any("inflation" in warning for warning in heard.warnings)


@pytest.mark.parametrize(
    ("preset", "flags", "remedy"),
    [
        ("qg33", {"initial_std": 1e9, "members": 2}, "smaller --initial-std"),
        ("lorenz96", {"inflation": 5.0, "observed": 0.1}, "less --inflation"),
        ("lorenz96", {"model_noise": 50.0, "observed": 0.1}, "less --model-noise"),
    ],
)
def test_that_a_blown_up_model_fails_on_every_rank_with_a_remedy(team, mpi_tmp_path, preset, flags, remedy):
    with pytest.raises(RunError, match=f"model blew up in cycle .*{remedy}") as failure:
        twin(mpi_tmp_path, preset, team, **flags)
    team.barrier()

    assert f"cycle {read_history(mpi_tmp_path).cycles + 1}:" in str(failure.value)
    assert not (mpi_tmp_path / "summary.json").exists()


def test_that_the_papers_partial_localization_blows_up_and_recommends_lenkf(tmp_path):
    with pytest.raises(RunError, match="lenkf"):
        twin(tmp_path, "lorenz96-500", filter="enkf-partial", radius=250, taper="exponential", length=500)


@pytest.mark.parametrize(
    ("preset", "flags", "message"),
    [
        ("qg34", {}, "Did you mean 'qg33'"),
        ("demo", {"initial_std": 1.0}, "initial_std does nothing for demo"),
        ("lorenz96", {"observed": 0.02}, "none of the 40 values"),
        ("lorenz96", {"members": 10**11}, "a rank needs .* GB"),
        ("lorenz96", {"obs_error": 1e-200}, "obs_error"),
        ("lorenz96", {"obs_error": 1e200}, "obs_error"),
    ],
)
def test_that_bad_settings_are_refused_and_cost_no_results(tmp_path, preset, flags, message):
    (tmp_path / "summary.json").write_text("earlier")
    with pytest.raises(InputError, match=message):
        twin(tmp_path, preset, overwrite=True, **flags)

    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]


def test_that_a_lorenz96_twin_does_not_load_numba(tmp_path):
    code = (
        "import sys; from parsmenkf.cli.main import main; print(main(sys.argv[1:]), 'numba' in sys.modules)"
    )
    done = run_python("-c", code, "twin", "lorenz96", "--cycles", 2, cwd=tmp_path)

    assert done.stdout.splitlines()[-1] == "0 False"
