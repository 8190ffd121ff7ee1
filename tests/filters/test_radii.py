"""Observations with radii of their own, against the dense formulas."""

import numpy as np
import pytest

import parsmenkf
from parsmenkf import InputError, Localization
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
from tests.support.reference import any_filter, assert_close, distances, local_filter, share, taper_weights

DEPTH = np.array([0.0, 50, 120])
PRIOR = random_members(3, len(LAT), len(LON))
CELLS = np.stack(np.meshgrid(DEPTH, LAT, LON, indexing="ij")[::-1], axis=-1).reshape(-1, 3)
OBSERVED = {"a": [1, 27, 44], "b": [8, 33]}


@pytest.mark.parametrize(
    ("name", "by", "taper"),
    [
        ("letkf", "members", "gaspari-cohn-squared"),
        ("lenkf", "state", "exponential"),
        ("eakf", "state", "gaspari-cohn"),
        ("enkf-partial", "members", "box"),
    ],
)
def test_that_each_observation_reaches_as_far_as_its_own_radius(comm, name, by, taper):
    rng, n, m = np.random.default_rng(2), 300, 60
    at, levels, picked = rng.uniform(0, 40, (n, 2)), rng.uniform(0, 5, n), rng.choice(n, m, replace=False)
    radii, vertical = rng.choice([200.0, 1500], m, p=[0.9, 0.1]), rng.uniform(1, 6, m)
    x, values, variances, noise = (
        rng.normal(size=(n, 5)),
        rng.normal(size=m),
        np.full(m, 4.0),
        rng.normal(size=(m, 5)),
    )
    length, shape = 700 if taper == "exponential" else None, taper.removesuffix("-squared")
    weights = taper_weights(distances(at, at[picked], sphere=True), radii, shape, length)
    heights = np.abs(levels[:, None] - levels[picked])
    weights *= taper_weights(heights, vertical, shape, length and length * vertical / radii)
    weights **= 1 if shape == taper else 2
    expected = any_filter(name, x, x[picked], values, variances, weights, weights[picked], noise)

    rows, obs, own = slice(None), slice(None), share(5, comm)
    if by == "state":
        rows, obs, own = share(n, comm), share(m, comm, uneven=True), slice(None)
    depths = {
        "vertical_radius": vertical[obs],
        "state_levels": levels[rows],
        "obs_levels": levels[picked][obs],
    }
    where = Localization(at[rows], at[picked][obs], radii[obs], taper, sphere=True, length=length, **depths)
    options = {"filter": name, "localization": where, "comm": comm, "distributed": by}
    options["perturbations"] = noise[obs, own] if "enkf" in name else None
    result = parsmenkf.analyze(x[rows, own], values[obs], 4.0, predicted=x[picked][obs, own], **options)
    assert_close(result.ensemble, expected[rows, own], 1e-11, scale=1)


@pytest.mark.parametrize("radius", [[1.0], [1.0, 0.0], [1.0, np.nan], [[1.0, 2.0]], [1.0, [2.0]]])
def test_that_radii_must_be_positive_and_one_for_each_observation(radius):
    where = Localization([0, 1], [0, 1], radius)
    with pytest.raises(InputError, match="radius"):
        parsmenkf.analyze(np.eye(2), [0, 1], 1, [0, 1], filter="letkf", localization=where)


def two_types(folder, a, b):
    depth = ("depth", DEPTH, {"units": "m", "positive": "down"})
    write_members(folder, lambda k: {**lon_lat(), "depth": depth, "t": ("depth lat lon", PRIOR[k])})
    text = '[ensemble]\nfiles = "prior/*.nc"\n'
    for (name, cells), keys in zip(OBSERVED.items(), (a, b), strict=True):
        write_obs(folder, [(*CELLS[cell], 1) for cell in cells], "lon,lat,depth", name=f"{name}.csv")
        text += f'[[observations]]\nfiles = "{name}.csv"\n{keys}\n'
    return write_job(folder, text)


@pytest.mark.parametrize("of_job", [None, 200])
def test_that_a_tables_radii_stand_in_for_the_jobs(team, mpi_tmp_path, of_job):
    job = on_root(team, lambda: two_types(mpi_tmp_path, 'vertical_radius = "90 m"', "radius = 4000"))
    flags = {"vertical_radius": of_job} if of_job else {}
    result = analyze(mpi_tmp_path, team, job, filter="letkf", radius=1500, **flags)
    picked, x = [*OBSERVED["a"], *OBSERVED["b"]], PRIOR.reshape(len(PRIOR), -1).T
    radii, vertical = np.repeat([[1500, 90], [4000, of_job or np.inf]], [3, 2], axis=0).T
    weights = taper_weights(distances(CELLS[:, :2], CELLS[picked, :2], sphere=True), radii)
    weights *= taper_weights(distances(CELLS[:, 2], CELLS[picked, 2]), vertical)
    expected = local_filter("etkf", x, x[picked], np.ones(5), np.full(5, 0.25), weights)
    assert_close(result.members().reshape(len(PRIOR), -1).T, expected, 1e-10)


def test_that_a_tables_radius_is_refused_in_a_job_without_one(tmp_path):
    with pytest.raises(InputError, match=r"observations\]\] 2: radius does nothing.*letkf"):
        analyze(tmp_path, job=two_types(tmp_path, "", "radius = 400"))


def test_that_vertical_radii_on_two_scales_are_refused(tmp_path):
    job = two_types(tmp_path, 'vertical_radius = "100 hPa"', 'vertical_radius = "0.4 lnp"')
    write_members(
        tmp_path,
        lambda k: {**lon_lat(), "p": ("p", DEPTH + 500, {"units": "hPa"}), "t": ("p lat lon", PRIOR[k])},
    )
    for name in OBSERVED:
        write_obs(tmp_path, [(LON[1], LAT[1], 520, 1)], "lon,lat,level", name=f"{name}.csv")
    with pytest.raises(InputError, match="same unit"):
        analyze(tmp_path, job=job, filter="letkf", radius=900)
