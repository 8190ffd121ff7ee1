"""Weights that are solved at every K-th column, against dense weights interpolated by np.interp."""

import numpy as np
import pytest

from parsmenkf.errors import InputError
from parsmenkf.filters import domains, stride
from tests.support.files import EAST, NORTH, analyze, lon_lat, on_root, write_job, write_members, write_obs
from tests.support.reference import assert_close, distances, global_filter, inflated, taper_weights

LON, LAT, DEPTH, SIZE, RADIUS = np.arange(23.0), np.arange(14.0)[::-1], np.array([0.0, 40, 200]), 9, 400
X, Y = np.meshgrid(LON, LAT)
PRIOR = np.random.default_rng(0).normal(size=(SIZE, 3, *X.shape))
PRIOR[:, :, 5:8, 5:8] = np.nan  # an island with a node on it
OBSERVED = np.array([(0, 1, 1), (1, 4, 9), (0, 9, 6), (2, 12, 20), (0, 13, 22), (1, 8, 10)])
AXIS = {"depth": ("depth", DEPTH, {"units": "m", "positive": "down"})}


def files(folder, grid):
    dims = "depth lat lon" if grid["lon"][0] == "lon" else "depth j i"
    members = write_members(folder, lambda k: {**AXIS, **grid, "t": (dims, PRIOR[k])}, count=SIZE)
    rows = [(LON[i], LAT[j], DEPTH[k], 1) for k, j, i in OBSERVED]
    return {"ensemble": members, "obs": write_obs(folder, rows, "lon,lat,depth"), "radius": RADIUS}


def expected(step, vertical_radius=np.inf, inflation=1.0):
    k, j, i = OBSERVED.T
    predicted, result = inflated(PRIOR[:, k, j, i].T, inflation), PRIOR.copy()
    rows, columns = (
        np.array([np.interp(range(n), range(0, n, step), unit) for unit in np.eye(len(range(0, n, step)))])
        for n in X.shape
    )
    nodes = np.column_stack([X[::step, ::step].ravel(), Y[::step, ::step].ravel()])
    shares = np.einsum("aj,bi->abji", rows, columns).reshape(len(nodes), *X.shape)
    near = taper_weights(distances(nodes, np.column_stack([LON[i], LAT[j]]), sphere=True), RADIUS)
    for layer, depth in enumerate(DEPTH):
        tapers, weights = near * taper_weights(np.abs(DEPTH[k] - depth), vertical_radius), []
        for taper in tapers:
            used, identity = taper > 0, inflated(np.eye(SIZE), inflation)
            arguments = predicted[used], np.ones(used.sum()), np.diag(0.25 / taper[used])
            weights.append(global_filter("etkf", identity, *arguments) if used.any() else identity)
        reached = np.tensordot(tapers.any(axis=1), shares, 1) > 0
        blended = np.einsum("nji,aji,anm->mji", PRIOR[:, layer], shares, weights, optimize=True)
        result[:, layer, reached] = blended[:, reached]
    return result


def assert_members(result, wanted):
    assert (np.isnan(result.members()) == np.isnan(wanted)).all()
    assert_close(np.nan_to_num(result.members()), np.nan_to_num(wanted), 1e-11)


@pytest.mark.parametrize("options", [{"inflation": 1.2}, {"vertical_radius": 100}])
def test_that_the_weights_are_bilinear_between_the_nodes(team, mpi_tmp_path, monkeypatch, options):
    monkeypatch.setattr(domains, "SLAB_VALUES", 1500)  # so that nodes are shared, forgotten and solved again
    monkeypatch.setattr(stride, "kept_nodes", lambda members: 12)
    given = on_root(team, lambda: files(mpi_tmp_path, lon_lat(LON, LAT)))
    result = analyze(mpi_tmp_path, team, filter="letkf", stride=3, **given, **options)
    assert_members(result, expected(3, **options))


@pytest.mark.parametrize("step", [2, 30])
def test_that_a_curvilinear_grid_strides_along_its_indices(tmp_path, step):
    given = files(tmp_path, {"lon": ("j i", X, EAST), "lat": ("j i", Y, NORTH)})
    assert_members(analyze(tmp_path, filter="letkf", stride=step, **given), expected(step))


@pytest.mark.parametrize(("step", "warned"), [(2, False), (9, True)])
def test_that_a_stride_of_many_radii_earns_a_warning(tmp_path, step, warned):
    given = files(tmp_path, lon_lat(LON, LAT)) | {"radius": 111}
    result = analyze(tmp_path, filter="letkf", stride=step, dry_run=True, **given)
    assert result.warned("two radii apart") == warned


def test_that_a_column_stands_in_for_a_node_that_has_no_position(tmp_path):
    x, y = (np.where(np.isnan(PRIOR[0, 0]), np.nan, axis) for axis in (X, Y))
    given = files(tmp_path, {"lon": ("j i", x, EAST), "lat": ("j i", y, NORTH)})
    found = analyze(tmp_path, filter="letkf", stride=3, **given).members()
    assert_close(found[..., 9:], expected(3)[..., 9:], 1e-11)
    # A third of this column's weights would be the missing node's.
    assert_close(found[..., 6, 8], (expected(1)[..., 6, 8] + 2 * at_node(6, 9, 8)) / 3, 1e-11)


def at_node(j, node, i):
    k, rows, columns = OBSERVED.T
    gaps = distances([[LON[node], LAT[j]]], np.column_stack([LON[columns], LAT[rows]]), sphere=True)[0]
    used = (taper := taper_weights(gaps, RADIUS)) > 0
    arguments = PRIOR[:, k, rows, columns].T[used], np.ones(used.sum()), np.diag(0.25 / taper[used])
    return global_filter("etkf", PRIOR[:, :, j, i].T, *arguments).T


def test_that_a_stride_is_refused_where_it_cannot_work(tmp_path):
    given = files(tmp_path, lon_lat(LON, LAT)) | {"stride": 2}
    with pytest.raises(InputError, match=r"stride does nothing for the filter eakf.*letkf"):
        analyze(tmp_path, filter="eakf", **given)
    job = write_job(tmp_path, '[ensemble.coordinates.t]\ndepth = "depth * (1 + lon / 100)"')
    with pytest.raises(InputError, match="levels of t differ"):
        analyze(tmp_path, job=job, filter="letkf", vertical_radius="50 m", **given)
    points = {"lon": ("node", X.ravel(), EAST), "lat": ("node", Y.ravel(), NORTH)}
    write_members(tmp_path, lambda k: {**points, "t": ("node", PRIOR[k, 0].ravel())}, count=SIZE)
    write_obs(tmp_path, [(1, 1, 1)])
    with pytest.raises(InputError, match="t is on a mesh"):
        analyze(tmp_path, filter="letkf", **given)


@pytest.mark.parametrize(("shift", "solves"), [(0, 1), (1e-3, 2)])
def test_that_equal_grids_in_separate_files_share_their_solves(tmp_path, shift, solves):
    """One very precise observation makes `slow_locations` count the solves within its reach."""
    for name, lon in (("t", LON), ("s", LON + shift)):
        variables = [{**lon_lat(lon, LAT), name: ("lat lon", member[0])} for member in PRIOR]
        write_members(tmp_path, variables.__getitem__, f"mem{{}}_{name}.nc", SIZE)
    job = write_job(tmp_path, '[ensemble]\nfiles = ["prior/*_t.nc", "prior/*_s.nc"]\n')
    obs = write_obs(tmp_path, [(15, 3, 1)], error=1e-6)
    result = analyze(tmp_path, job=job, obs=obs, filter="letkf", radius=120, taper="box")
    assert result.summary["statistics"]["slow_locations"] == 5 * solves
    assert_close(
        np.nan_to_num(result.members("s", "**/*_s.nc")),
        np.nan_to_num(result.members("t", "**/*_t.nc")),
        1e-13,
    )
