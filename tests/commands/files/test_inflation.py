"""Adaptive inflation carried between analyses of files."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from parsmenkf.errors import InputError
from parsmenkf.parallel.team import Team
from tests.support import cycling, reference
from tests.support.files import (
    LAT,
    LON,
    analyze,
    lon_lat,
    on_root,
    random_members,
    write_members,
    write_obs,
)

PRIOR = random_members(2, len(LAT), len(LON))
PRIOR[:, 0, 1, 2] = np.nan  # land in one layer
CELLS = np.array([(lon, lat) for lat in LAT for lon in LON] * 2)
ROWS, VALUES = [26, 21, 28], np.array([3.0, -2.0, 2.5])
LOCAL = {"filter": "letkf", "radius": 2000, "inflation": "local"}


def files(folder, lon=LON, name="t"):
    def member(k):
        levels = {"z": ("z", [0.0, 1], {"axis": "Z"})}
        return (
            lon_lat(lon) | levels | {name: ("lon z lat", PRIOR[k].transpose(2, 0, 1), {"_FillValue": np.nan})}
        )

    rows = [(*CELLS[row], 1, value) for row, value in zip(ROWS, VALUES, strict=True)]
    return {"ensemble": write_members(folder, member), "obs": write_obs(folder, rows, "lon,lat,level", name)}


def test_that_scripted_analyses_carry_the_local_factors_on_any_ranks(team, mpi_tmp_path):
    given, first = on_root(team, lambda: files(mpi_tmp_path)), str(mpi_tmp_path / "first")
    on_root(team, lambda: analyze(mpi_tmp_path, **given, **LOCAL, out=first))
    result = analyze(mpi_tmp_path, team, **given, **LOCAL, inflation_from=first)

    x = np.nan_to_num(PRIOR.reshape(4, -1).T)
    weights = reference.taper_weights(reference.distances(CELLS, CELLS[ROWS], sphere=True), 2000)
    problem, land = (x[ROWS], VALUES, np.full(3, 0.25), weights), 0 * PRIOR[0].ravel()
    factors, variances = reference.local_inflation(*problem, reference.local_inflation(*problem))
    wanted = reference.locally_inflated_filter("etkf", x, *problem, factors)
    assert_allclose(result.members().transpose(0, 2, 3, 1).reshape(4, -1), wanted.T + land, atol=1e-11)
    for name, values in (("t_inflation", factors), ("t_inflation_variance", variances)):
        assert_allclose(result.statistic(name).transpose(1, 2, 0).ravel(), values + land, atol=1e-12)
    assert factors.min() == 1 and factors.max() > 1.2


def test_that_scripted_analyses_carry_a_single_factor(tmp_path):
    given, first = files(tmp_path) | {"inflation": "adaptive"}, str(tmp_path / "first")
    analyze(tmp_path, **given, out=first)
    problem = (PRIOR.reshape(4, -1).T[ROWS], VALUES, np.full(3, 0.25), np.ones((1, 3)))
    factor = reference.local_inflation(*problem, reference.local_inflation(*problem))[0][0]
    found = analyze(tmp_path, **given, inflation_from=first).summary["statistics"]["inflation"]
    assert found == pytest.approx(factor)


def test_that_a_folder_that_does_not_fit_is_refused(tmp_path):
    given, first = files(tmp_path), str(tmp_path / "first")
    analyze(tmp_path, **given, **LOCAL, out=first)
    for flags, words in [
        (files(tmp_path / "moved", lon=LON + 1), "t on another grid"),
        (files(tmp_path / "other", name="s"), "no local inflation of s"),
        ({"inflation": "adaptive"}, "no adaptive inflation"),
        ({"inflation": 1.1}, "inflation_from does nothing"),
        ({"inflation_from": str(tmp_path)}, "holds no statistics.nc"),
        ({"out": first}, "inputs are never modified"),
        ({"stride": 2}, "stride cannot go with"),
    ]:
        with pytest.raises(InputError, match=words):
            analyze(tmp_path, **given | LOCAL | {"inflation_from": first} | flags)


def test_that_a_run_keeps_its_factors_across_empty_cycles_and_a_resume_on_other_ranks(team, mpi_tmp_path):
    job = on_root(
        team, lambda: cycling.write_linear_job(mpi_tmp_path, cycles=4, skipped=[1, 3], top="keep = 1")
    )
    flags = LOCAL | {"radius": 3, "dfs": True}
    on_root(team, lambda: cycling.run(job, Team(), cycles=3, **flags).folder)
    result = cycling.run(job, team, resume=True, **flags)

    x, state, places = cycling.INITIAL, None, np.arange(cycling.SIZE)
    weights = reference.taper_weights(reference.distances(places, places[cycling.OBSERVED]), 3)
    for values in cycling.VALUES[[1, 3]]:
        x = cycling.MATRIX @ cycling.MATRIX @ x
        problem = (x[cycling.OBSERVED], values, np.full(2, cycling.ERROR**2), weights)
        state = reference.local_inflation(*problem, state)
        x = reference.locally_inflated_filter("etkf", x, *problem, state[0])
    assert_allclose(result.ensemble, x, atol=1e-11)
    assert_allclose([result.statistic("x_inflation"), result.statistic("x_inflation_variance")], state)


@pytest.mark.parametrize(
    "flags", [{}, {"filter": "lenkf", "inflation": 1.3, "stride": 2, "model_noise": 1e-13}]
)
def test_that_the_degrees_of_freedom_for_signal_are_the_trace_of_each_local_gain(team, mpi_tmp_path, flags):
    given = on_root(team, lambda: files(mpi_tmp_path))
    result = analyze(mpi_tmp_path, team, **given, **LOCAL | flags, dfs=True)
    predicted, wanted = PRIOR.reshape(4, -1).T[ROWS], 0 * PRIOR[0].ravel()
    weights = reference.taper_weights(reference.distances(CELLS, CELLS[ROWS], sphere=True), 2000)
    factors = reference.local_inflation(predicted, VALUES, np.full(3, 0.25), weights)[0]
    for row, weight in enumerate(weights):
        signal = flags.get("inflation", factors[row]) ** 2 * np.cov(predicted) * weight / 0.25
        wanted[row] += np.trace(np.linalg.solve(signal + np.eye(3), signal))
    assert_allclose(result.statistic("t_dfs").transpose(1, 2, 0).ravel(), wanted, atol=1e-10)
    with pytest.raises(InputError, match="dfs does nothing"):
        analyze(mpi_tmp_path, team, **given, dfs=True)


def test_that_the_degrees_of_freedom_for_signal_count_a_static_ensemble(tmp_path):
    given = files(tmp_path)
    flags = {"filter": "ldenkf", "radius": 9000, "taper": "box", "static": given["ensemble"], "dfs": True}
    found = analyze(tmp_path, **given | {"ensemble": str(tmp_path / "prior/mem1.nc")}, **flags)
    signal = np.cov(PRIOR.reshape(4, -1).T[ROWS]) / 0.25
    assert_allclose(found.statistic("t_dfs")[:, 1], np.trace(np.linalg.solve(signal + np.eye(3), signal)))
