"""Observations that may change only some of the variables."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from parsmenkf.errors import InputError
from tests.support import cycling, reference
from tests.support.files import (
    LAT,
    LON,
    analyze,
    lon_lat,
    on_root,
    random_members,
    write_job,
    write_members,
    write_obs,
)

PRIOR = {name: random_members(seed=seed) for seed, name in enumerate("stuv")}
CELLS = np.array([(lon, lat) for lat in LAT for lon in LON])
OBSERVED = {"t": ([6, 13, 2], [1.5, -1.0, 0.3]), "s": ([7, 18], [0.5, 2.0])}  # cells and values


def job(folder, of_t='updates = ["t", "u"]', of_s='updates = ["s", "t"]', outlier=()):
    write_members(folder, lambda k: lon_lat() | {name: ("lat lon", PRIOR[name][k]) for name in PRIOR})
    text = '[ensemble]\nfiles = "prior/*.nc"\n'
    for name, keys in (("t", of_t), ("s", of_s)):
        rows = [(*CELLS[cell], value) for cell, value in zip(*OBSERVED[name], strict=True)]
        write_obs(folder, [*rows, *outlier], variable=name, name=f"{name}.csv")
        text += f'[[observations]]\nfiles = "{name}.csv"\n{keys}\n'
    return write_job(folder, text)


def columns(name):
    return PRIOR[name].reshape(4, -1).T


def expected(name, takes, filter, radius):
    cells, values = (np.concatenate([OBSERVED[kind][k] for kind in takes]) for k in (0, 1))
    predicted = np.vstack([columns(kind)[OBSERVED[kind][0]] for kind in takes])
    weights = reference.taper_weights(reference.distances(CELLS, CELLS[cells], sphere=True), radius or np.inf)
    x, predicted = (reference.inflated(own, 1.1) for own in (columns(name), predicted))
    errors = np.full(len(cells), 0.25)
    return reference.any_filter(filter, x, predicted, values, errors, weights, weights[cells], None)


@pytest.mark.parametrize(
    "flags",
    [
        {"filter": "etkf"},
        {"filter": "denkf", "layout": "rows"},
        {"filter": "letkf", "radius": 7000},
        {"filter": "eakf", "radius": 7000},
    ],
    ids=lambda flags: flags["filter"],
)
def test_that_each_variable_is_analysed_with_the_observations_that_may_change_it(team, mpi_tmp_path, flags):
    path = on_root(team, lambda: job(mpi_tmp_path, outlier=[(*CELLS[0], 99.0)]))
    result = analyze(mpi_tmp_path, team, path, inflation=1.1, outlier=20, **flags)
    for name, takes in (("t", "ts"), ("u", "t"), ("s", "s")):
        wanted = expected(name, takes, flags["filter"], flags.get("radius"))
        assert_allclose(result.members(name).reshape(4, -1).T, wanted, atol=1e-11)
        assert_allclose(result.statistic(f"{name}_mean").ravel(), wanted.mean(axis=1), atol=1e-11)
    assert_array_equal(result.members("v"), PRIOR["v"])
    assert_allclose(result.statistic("v_spread"), PRIOR["v"].std(axis=0, ddof=1))
    assert result.summary["statistics"]["observations_used"] == 5


@pytest.mark.parametrize("flags", [{"filter": "enkf"}, {"filter": "lenkf", "radius": 7000, "stride": 2}])
def test_that_a_variable_that_takes_all_observations_gets_the_draws_of_a_plain_analysis(tmp_path, flags):
    plain = analyze(tmp_path, job=job(tmp_path, "", ""), out=str(tmp_path / "plain"), seed=1, **flags)
    result = analyze(tmp_path, job=job(tmp_path), seed=1, **flags)
    assert_allclose(result.members("t"), plain.members("t"), atol=1e-12)
    assert result.summary["statistics"]["chi_square"] == pytest.approx(
        plain.summary["statistics"]["chi_square"]
    )


@pytest.mark.parametrize(
    ("keys", "flags", "words"),
    [
        ('updates = ["tt"]', {}, "'tt', which the members do not hold"),
        ('updates = "u"', {"variables": "s,t"}, "'u', which is not analysed"),
        ("updates = []", {}, "updates cannot be"),
        ('updates = "t"\nassimilate = false', {}, "updates does nothing"),
        ('updates = "t"', {"filter": "enkf-serial", "radius": 900}, "cannot take updates"),
        ('updates = "t"', {"filter": "enkf-partial", "radius": 900}, "cannot take updates"),
    ],
)
def test_that_updates_that_cannot_be_followed_are_refused(tmp_path, keys, flags, words):
    with pytest.raises(InputError, match=words):
        analyze(tmp_path, job=job(tmp_path, keys), **flags)


def test_that_a_run_refuses_an_unknown_name_before_any_forecast(tmp_path):
    path = cycling.write_linear_job(tmp_path, "function")
    path.write_text(path.read_text() + 'updates = ["y"]\n')
    with pytest.raises(InputError, match="updates names 'y'"):
        cycling.run(path)
    assert not list(tmp_path.glob("tried-*"))


def test_that_each_variable_s_local_inflation_comes_from_its_own_observations(tmp_path):
    result = analyze(tmp_path, job=job(tmp_path), filter="letkf", radius=3000, inflation="local")
    cells, values = OBSERVED["t"]
    weights = reference.taper_weights(reference.distances(CELLS, CELLS[cells], sphere=True), 3000)
    factors = reference.local_inflation(columns("t")[cells], np.array(values), np.full(3, 0.25), weights)[0]
    assert_allclose(result.statistic("u_inflation").ravel(), factors)
    assert_array_equal(result.statistic("v_inflation"), 1)
