"""Observations meet the ensemble in its own units."""

import numpy as np
import pytest

from parsmenkf.errors import InputError
from tests.support.files import analyze, lon_lat, on_root, write_job, write_members
from tests.support.observations import obs_seq_text, save

DOWN = {"units": "m", "positive": "down"}


def members(folder, grid=None, **fields):
    """Each field is (mean, attributes), the same everywhere."""
    grid = grid or lon_lat([0.0, 30], [0.0, 30])
    shape = [len(axis[1]) for axis in grid.values()][::-1]
    dims = " ".join(list(grid)[::-1])
    return write_members(
        folder,
        lambda k: grid | {n: (dims, np.full(shape, mean + k - 1.0), a) for n, (mean, a) in fields.items()},
        count=3,
    )


def observed(folder, name, said, heading, row):
    obs = save(folder, f"lon,lat,variable,{heading}\n10,10,{row}\n")
    result = analyze(folder, ensemble=members(folder, **{name: (1, said)}), obs=str(obs), dry_run=True)
    return result.column("value")[0], result.column("error")[0]


@pytest.mark.parametrize(
    ("name", "unit", "heading", "row", "expected"),
    [
        ("sst", "K", "value,error,units", "sea_surface_temperature,10,0.5,degC", (283.15, 0.5)),
        ("sst", "degC", "value (degF),error", "sea_surface_temperature,50,0.9", (10, 0.5)),
        ("sst", "K", "value,error", "sea_surface_temperature,10,0.5", (283.15, 0.5)),
        ("sst", "K", "value,error", "sea_surface_temperature,283,0.5", (283, 0.5)),
        ("sst", "degC", "value,error (K)", "sea_surface_temperature,283.15,0.5", (10, 0.5)),
        ("sst", "K", "value,error", "sst,10,0.5", (10, 0.5)),
        ("t", "degC", "value,error", "air_temperature,283.15,0.5", (10, 0.5)),
        ("t", "degC", "value,error", "air_temperature,10,0.5", (10, 0.5)),
        ("u", "m s-1", "value,error,units", "windEastward,36,3.6,km/h", (10, 1)),
        ("zeta", "cm", "value,error (mm)", "sea_surface_height,0.6,50", (60, 5)),
        ("zeta", "m", "value,error (cm)", "zeta,0.6,5", (0.6, 0.05)),
        ("zeta", "m", "value,variance (cm2)", "zeta,0.6,25", (0.6, 0.05)),
        ("salt", "1", "value,error,units", "salt,35,0.1,ppt", (35, 0.1)),
        ("salt", "1", "value,error,units", "sea_water_salinity,0.035,0.0001,kg/kg", (35, 0.1)),
        ("rh", "%", "value,error (%)", "rh,50,5", (50, 5)),
    ],
)
def test_that_a_quantity_and_its_error_are_converted(tmp_path, name, unit, heading, row, expected):
    assert observed(tmp_path, name, {"units": unit}, heading, row) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("name", "unit", "heading", "row", "message"),
    [
        ("sf6", "1", "value,error,units", "sf6,10.5,0.5,ppt", "the value is in 'ppt'"),
        ("sst", "K", "value,error,units", "sea_surface_temperature,1,1,m", "the value is in 'm'"),
        ("chl", "mg/m3", "value,error (%)", "chl,2,30", "the error is in '%'"),
        ("chl", "", "value,error (relative)", "chl,2,0.3", "the error is in '%'"),
    ],
)
def test_that_units_which_cannot_be_met_are_refused(tmp_path, name, unit, heading, row, message):
    with pytest.raises(InputError, match=message):
        observed(tmp_path, name, {"units": unit}, heading, row)


@pytest.mark.parametrize(
    ("unit", "value", "expected"), [("PPT", 0.0351, 35.1), ("psu", 35.1, 35.1), ("kg/kg", 0.0351, 0.0351)]
)
def test_that_darts_salinity_meets_the_models_scale(tmp_path, unit, value, expected):
    obs = save(tmp_path, obs_seq_text([(10, 10, 0.0, value, value / 100)], "FLOAT_SALINITY"))
    result = analyze(tmp_path, ensemble=members(tmp_path, salt=(35, {"units": unit})), obs=str(obs))
    assert (result.column("value")[0], result.column("error")[0]) == pytest.approx((expected, expected / 100))


def test_that_a_planes_positions_are_converted(tmp_path):
    grid = {axis: (axis, [0.0, 4000], {"units": "m", "axis": axis.upper()}) for axis in "xy"}
    obs = save(tmp_path, "variable,x (km),y_m,value,error\nh,2,500,1,1\n")
    result = analyze(tmp_path, ensemble=members(tmp_path, grid, h=(1, {})), obs=str(obs))
    assert (result.column("x")[0], result.column("y")[0], result.column("status")) == (2000, 500, ["used"])


SEA = lon_lat([110.0, 120], [10.0, 15]) | {
    "depth": ("depth", [0.0, 2100], DOWN),
    "time": ("time", [0.0], {"units": "days since 2016-09-22"}),
}
THETA = {"units": "degC", "standard_name": "sea_water_potential_temperature"}
IN_SITU, POTENTIAL = [22.066999, 5.1279998, 2.4879999], [22.046676, 5.0531242, 2.343649]


@pytest.mark.parametrize(("kind", "expected"), [("potential_", POTENTIAL), ("", IN_SITU)])
def test_that_the_real_float_is_assimilated_into_a_model_with_no_salinity(
    team, tmp_path, shared_data, kind, expected
):
    folder, said = team.broadcast(tmp_path), THETA | {"standard_name": f"sea_water_{kind}temperature"}
    ensemble = on_root(team, lambda: members(folder, SEA, temp=(10, said)))
    obs = str(shared_data / "products" / "2902696_prof.nc")
    result = analyze(folder, team, ensemble=ensemble, obs=obs, error="0.5", window="2d")
    team.barrier()
    values, used = result.column("value"), np.array(result.column("status")) == "used"
    np.testing.assert_allclose(values[[20, 90, 112]], expected, atol=2e-6)
    gain = used.sum() / (used.sum() + 0.5**2)
    assert used[:113].all() and not used[115:].any()
    np.testing.assert_allclose(result.statistic("temp_mean"), 10 + gain * (values[used].mean() - 10))


def test_that_the_real_float_meets_a_model_with_salinity_in_situ(tmp_path, shared_data):
    salt = (34.6, {"units": "psu", "standard_name": "sea_water_salinity"})
    flags = {"ensemble": members(tmp_path, SEA, temp=(POTENTIAL[-1], THETA), salt=salt), "window": "2d"}
    result = analyze(tmp_path, obs=str(shared_data / "products" / "2902696_prof.nc"), **flags)
    assert result.column("value")[112] - result.column("prior_mean")[112] == pytest.approx(0, abs=3e-3)
    assert result.column("status")[51 * 115] == "used"
    assert result.warned("those of the sensors alone")


@pytest.mark.long
def test_that_the_real_swath_is_assimilated_in_celsius(tmp_path, shared_data):
    grid = lon_lat(np.arange(0.0, 360, 30), [-90.0, 90])
    ensemble = members(tmp_path, grid, sst=(5, {"units": "degC"}))
    result = analyze(tmp_path, ensemble=ensemble, obs=str(shared_data / "products" / "ghrsst_l2p_amsr2.nc"))
    used = np.array(result.column("status")) == "used"
    values, weights = result.column("value")[used], result.column("error")[used] ** -2
    assert (len(values), values.mean()) == (28739, pytest.approx(280.69944 - 273.15, abs=1e-4))
    np.testing.assert_allclose(result.statistic("sst_mean"), (5 + weights @ values) / (1 + weights.sum()))


def test_that_an_error_is_asked_for_only_where_the_ensemble_has_the_variable(tmp_path, shared_data):
    grid = lon_lat([-100.0, -90], [30.0, 40]) | {"p": ("p", [1000.0, 10], {"units": "hPa"})}
    ensemble = members(tmp_path, grid, t=(250, {"units": "K"}))
    table = f"[[observations]]\nfiles = '{shared_data}/products/sgpsonde*.cdf'\nthin = 100\n"
    with pytest.raises(InputError, match="--error air_temperature=STD"):
        analyze(tmp_path, job=write_job(tmp_path, table), ensemble=ensemble)
    result = analyze(
        tmp_path, job=write_job(tmp_path, table + "error.air_temperature = 2"), ensemble=ensemble
    )
    assert (result.column("value")[0], result.column("error")[0]) == pytest.approx((269.85, 2))
    assert result.column("status") == ["used"] * 42 + ["not selected"] * 126
