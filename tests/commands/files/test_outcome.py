"""Checks of the outcome: wild members, observations that cannot fit, and a fit that the files bear out."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from parsmenkf.analysis.extremes import extremes, wild_members
from parsmenkf.errors import InputError
from tests.support.files import analyze, lon_lat, on_root, random_members, write_members, write_obs

X = random_members()


def members(folder, prior, **attributes):
    return write_members(folder, lambda k: {**lon_lat(), "t": ("lat lon", prior[k], attributes)})


def wild(prior):
    return list(wild_members(extremes(prior)[None], ["t"], [prior.shape[1]]))


@pytest.mark.parametrize("size", [2, 3, 100])
@pytest.mark.parametrize("value", [1e12, -1e12, -999, np.float32(-999.9), 9.97e36])
def test_that_one_wild_cell_names_its_member(size, value):
    noise = np.random.default_rng(0).normal(size=(size, 50))
    for prior in (noise, 280 + 10 * noise, 1e5 + 1e3 * noise, np.maximum(noise, 0), 0 * noise):
        prior = prior.copy()
        prior[1, 7] = value
        assert wild(prior) == [1]
        if size > 3:
            prior[5, 0] = value
            assert wild(prior) == [1, 5]


@pytest.mark.parametrize("size", [2, 3, 100])
def test_that_rain_tracers_and_flat_fields_are_sound(size):
    for seed in range(20):
        noise, one = np.random.default_rng(seed).normal(size=(size, 50)), np.arange(size)[:, None] == 1
        storm = one * np.exp(noise)
        rains = (storm, 1e8 * storm, 100 * storm + 1e-14 * noise, 50 * storm + 1e-4 * np.abs(noise))
        flat = (35 + 1e-12 * noise + one * noise, 35 + one * noise, 1e3 * one * noise, 1e20 + 1e18 * noise)
        for prior in (*rains, *flat, np.exp(4 * noise), 1e12 * np.exp(4 * noise)):
            assert wild(prior) == []


@pytest.mark.parametrize(
    ("usual", "odd", "unit", "refused"),
    [(15, 288, "degC", True), (288, 15, "", True), (1e5, 1e3, "Pa", True), (288, 0, "K", True),
     (15, 288, "W m-2", False), (288, 300, "K", False), (40, 0, "mm", False)],
)  # fmt: skip
def test_that_a_whole_member_on_another_scale_is_refused(tmp_path, usual, odd, unit, refused):
    prior = usual + X
    prior[2] = odd and odd + X[2]
    given = {"ensemble": members(tmp_path, prior, units=unit), "obs": write_obs(tmp_path, [(20, 0, usual)])}
    if refused:
        with pytest.raises(InputError, match=r"mem3\.nc: .* throughout"):
            analyze(tmp_path, **given)
    else:
        assert_allclose(analyze(tmp_path, **given).column("prior_mean"), prior[:, 1, 1].mean())


def test_that_a_wild_member_is_refused_by_name(team, mpi_tmp_path):
    prior = 10 + X
    prior[2, 0, 0] = 1e12
    given = on_root(team, lambda: (members(mpi_tmp_path, prior), write_obs(mpi_tmp_path, [(20, 0, 11)])))
    with pytest.raises(InputError, match=r"mem3\.nc: .* t reaches 1e\+12"):
        analyze(mpi_tmp_path, team, ensemble=given[0], obs=given[1])


@pytest.mark.parametrize(
    ("field", "value", "error", "cause"),
    [
        (10, 283, 0.5, "K against degC"),
        (283, 10, 0.5, "degC against K"),
        (1000, 1e5, 100, "a factor of 100 "),
        (8000, 8, 0.5, "a factor of 1000 "),
        (35, 0.7, 0.5, "an anomaly"),
        (20, -20, 0.5, "the opposite sign"),
        (100, 130, 0.01, "errors that are too small"),
    ],
)
@pytest.mark.parametrize("screen", [{}, {"outlier": 3}])
def test_that_absurd_innovations_earn_their_cause(tmp_path, field, value, error, cause, screen):
    obs = write_obs(tmp_path, [(20 + k, 0, value) for k in range(6)], error=error)
    result = analyze(tmp_path, ensemble=members(tmp_path, field + X - X.mean(axis=0)), obs=obs, **screen)
    assert result.warned(cause) and result.warned(f"mean is {value:.5g}, and the members predict {field}.")
    assert result.warned("observations of t ") and not result.warned("inflation")


def test_that_levels_in_other_units_earn_a_warning_and_rows_beyond_the_grid_none(team, mpi_tmp_path):
    def make():
        prior, axes = random_members(2, 4, 5), {**lon_lat(), "p": ("p", [9e4, 5e4], {"units": "Pa"})}
        rows = [(20, 0, 6e4, 0), *((20, 0, 500 + k, 0) for k in range(20))]
        abroad = [rows[0], *((100 + k, 0, 6e4, 0) for k in range(50))]
        tables = [write_obs(mpi_tmp_path, r, "lon,lat,level", name=f"{len(r)}.csv") for r in (rows, abroad)]
        return write_members(mpi_tmp_path, lambda k: {**axes, "t": ("p lat lon", prior[k])}), *tables

    ensemble, in_hpa, abroad = on_root(team, make)
    result = analyze(mpi_tmp_path, team, ensemble=ensemble, obs=in_hpa)
    assert result.warned("20 of the 21 observations of t") and result.warned(
        "509.5, and that of t is 70000 Pa"
    )
    assert not analyze(mpi_tmp_path / "other", team, ensemble=ensemble, obs=abroad).summary["warnings"]


@pytest.mark.parametrize(("error", "changes"), [(0.5, True), (8, False)])
def test_that_the_fit_is_that_of_the_packed_members(tmp_path, error, changes):
    prior = np.rint(2 * X).astype("i2")
    ensemble, obs = members(tmp_path, prior, scale_factor=0.5), write_obs(tmp_path, [(20, 0, 2)], error=error)
    result = analyze(tmp_path, ensemble=ensemble, obs=obs)
    assert_allclose(result.column("posterior_mean"), result.members()[:, 1, 1].mean())
    assert (result.members(raw=True) != prior).any() == changes != result.warned("members are unchanged")


def test_that_the_fit_is_that_of_the_bounded_members_and_of_fields_left_alone(tmp_path):
    fields = lambda k: {**lon_lat(), "t": ("lat lon", X[k]), "s": ("lat lon", X[k] ** 2)}  # noqa: E731
    given = {"ensemble": write_members(tmp_path, fields), "obs": write_obs(tmp_path, [(20, 0, 2)])}
    for flags in ({"bounds": "t=:0.1"}, {"variables": "s"}):
        result = analyze(tmp_path, **given, **flags)
        assert_allclose(result.column("posterior_mean"), result.members()[:, 1, 1].mean())


def test_that_the_models_predictions_stay_when_no_state_value_was_reached(tmp_path):
    (tmp_path / "hx.csv").write_text("id,mem1,mem2,mem3,mem4\na,0,1,2,3\n")
    obs = write_obs(tmp_path, [("a", 25, 5, 3)], "id,lon,lat")
    flags = {"predicted": str(tmp_path / "hx.csv"), "filter": "letkf", "radius": 10, "inflation": 1.1}
    result = analyze(tmp_path, ensemble=members(tmp_path, X), obs=obs, **flags)
    assert result.summary["departure_rms"] == {"prior": 1.5, "posterior": 1.5}
    assert_allclose(result.column("posterior_spread"), np.std([0, 1, 2, 3], ddof=1))
    assert result.warned("changed nothing")
