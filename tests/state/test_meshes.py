import csv

import netCDF4
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.interpolate import LinearNDInterpolator
from scipy.spatial import ConvexHull, Delaunay

from parsmenkf.errors import InputError
from parsmenkf.state.grids.choice import grid_through
from parsmenkf.state.grids.geometry import in_space
from parsmenkf.state.grids.mesh import CellCentres, Mesh, mesh_from_bounds
from parsmenkf.state.grids.scattered import Scattered
from tests.state.test_interpolation import anywhere, degrees, sample, smooth

SLOPE = np.array([1.0, -2.0])
SPECIAL = [[0, 90], [77, -90], [180, 0], [-180, 10], [0, 0], [360, 5]]


def uniform(low, high, count=2000):
    return np.random.default_rng(5).uniform(low, high, (count, 2))


def lattice(n=21, jitter=0.0):
    """Return the nodes of n by n unit squares' corners, and the squares."""
    nodes = np.stack(np.meshgrid(np.arange(n * 1.0), np.arange(n * 1.0)), -1).reshape(-1, 2)
    corner = np.arange(n * n).reshape(n, n)[:-1, :-1].reshape(-1, 1)
    return nodes + uniform(-jitter, jitter, n * n), corner + np.array([0, 1, n + 1, n])


def halves(squares):
    return np.vstack([squares[:, [0, 1, 2]], squares[:, [0, 3, 2]]])


def globe(count=800):
    turn = np.arange(count - 2)
    height = 2 * (turn + 1.5) / count - 1
    nodes = np.vstack([np.stack([turn * 137.50776405 % 360, np.degrees(np.arcsin(height))], 1), SPECIAL[:2]])
    return nodes, ConvexHull(in_space(nodes, True)).simplices


def graded():
    """Return rings of nodes whose spacing grows 3000 times."""
    ring, place = np.mgrid[0:45, 0:30]
    z = (1.2**ring * np.exp(2j * np.pi * (place + 0.37 * ring) / 30)).ravel()
    angle, size = uniform([0, 0.1], [7, 7.8]).T
    return np.stack([z.real, z.imag], 1), np.exp(size)[:, None] * np.stack([np.cos(angle), np.sin(angle)], 1)


def test_that_a_graded_mesh_is_linear_in_its_own_triangles():
    nodes, points = graded()
    points = np.vstack([points, 2 * points, nodes[::7]])
    field, triangles = np.random.default_rng(0).normal(size=len(nodes)), Delaunay(nodes)
    expected = LinearNDInterpolator(triangles, field)(points)
    assert np.isnan(expected).any()
    assert_allclose(
        sample(Mesh(nodes, triangles.simplices, False).stencil(points), field), expected, atol=1e-9
    )


def test_that_a_mesh_on_the_sphere_has_gnomonic_weights_everywhere():
    nodes, cells = globe()
    points = np.vstack([anywhere(2000), SPECIAL, nodes])
    stencil = Mesh(nodes, cells, True).stencil(points)
    assert (stencil.weights >= 0).all()
    assert_allclose(stencil.weights.sum(axis=1), 1)
    assert_allclose(sample(stencil, smooth(nodes)), smooth(points), atol=0.03)
    corners, own = in_space(nodes, True)[stencil.nodes], in_space(points, True)
    projected = corners / (corners @ own[..., None])
    assert_allclose(np.einsum("pk,pkx->px", stencil.weights, projected), own, atol=1e-11)
    assert not Mesh(nodes, cells, True).stencil(np.array([[0, 90.5]])).inside.any()


def test_that_polygons_may_be_mixed_concave_padded_or_incomplete():
    nodes = np.array([[0, 0], [2, 0], [2, 1], [1, 1], [1, 2], [0, 2], [3, 0], [3, 1], [4, 0], [np.nan, 0]])
    cells = np.array(
        [
            [0, 1, 2, 3, 4, 5],
            [1, 2, 7, 6, 6, 6],
            [6, -1, 7, 8, -1, -1],
            [2, -1, 4, -1, -1, -1],
            [2, 3, 4, 9, 9, 9],
        ]
    )
    points = np.vstack([uniform(-0.5, 4), nodes[:9], [[2, 0.5], [1.5, 1], [3.5, 0.5]]])
    x, y = points.T
    inside = (x >= 0) & (y >= 0) & ((y <= 1) & (x + y <= 4) | (x <= 1) & (y <= 2))
    found = sample(Mesh(nodes, cells, False).stencil(points), nodes @ SLOPE)
    assert_allclose(found, np.where(inside, points @ SLOPE, np.nan), atol=1e-10)


def test_that_a_point_on_a_float32_coast_is_inside():
    nodes = np.array([[237.1, 37.1], [237.2, 37.1], [237.1, 37.3]])
    mesh = Mesh(np.float32(nodes).astype(float), np.array([[0, 1, 2]]), True, np.finfo(np.float32).eps)
    points = np.vstack([nodes, [[237.1, 37.2], [237.099, 37.2]]]) - [360, 0]
    assert_allclose(sample(mesh.stencil(points), [1, 2, 3]), [1, 2, 3, 2, np.nan], atol=1e-4)


def test_that_cells_of_another_mesh_are_refused_and_no_cells_hold_nothing():
    nodes, squares = lattice(3)
    with pytest.raises(InputError, match="start_index"):
        Mesh(nodes, squares + 1, False)
    with pytest.raises(InputError, match="4 cells, but there are 9 centres"):
        CellCentres(Mesh(nodes, squares, False), nodes)
    for cells in (squares[:0], 0 * squares - 1):
        for grid in (Mesh(nodes, cells, False), CellCentres(Mesh(nodes, cells, False))):
            assert not grid.stencil(uniform(0, 2, 5)).inside.any()


@pytest.mark.parametrize("cut", [halves, np.copy])
def test_that_centres_cover_the_mesh_and_are_exact_for_a_linear_field_inside(cut):
    nodes, squares = lattice(jitter=0.2)
    mesh, points = Mesh(nodes, cut(squares), False), uniform(-1, 21, 4000)
    field, stencil = nodes[cut(squares)].mean(axis=1) @ SLOPE, CellCentres(mesh).stencil(points)
    assert_array_equal(stencil.inside, mesh.stencil(points).inside)
    error, inner = sample(stencil, field) - points @ SLOPE, (np.abs(points - 10) < 9.1).all(axis=1)
    assert_allclose(error[inner], 0, atol=1e-10)
    assert np.nanmax(np.abs(error)) < 1.8  # the slope over less than a cell
    assert_allclose(
        sample(CellCentres(mesh).stencil(nodes[cut(squares)].mean(axis=1)), field), field, atol=1e-10
    )


def test_that_centres_take_nothing_from_across_a_thin_peninsula():
    nodes, squares = lattice()
    nodes[nodes[:, 0] > 10, 0] -= 0.99
    cells = halves(squares[(nodes[squares[:, 0], 0] != 10) | (nodes[squares[:, 0], 1] >= 15)])
    points = np.vstack([uniform([9, 0], [11, 14]), [[10.005, 3]]])
    found = sample(CellCentres(Mesh(nodes, cells, False)).stencil(points), nodes[cells, 0].mean(axis=1) > 10)
    x = points[:, 0]
    assert_allclose(found, np.where((x > 10) & (x < 10.01), np.nan, x > 10), atol=1e-12)


def test_that_bounds_give_a_closed_mesh_however_their_corners_are_spelt():
    nodes, cells = globe()
    rng, bounds = np.random.default_rng(1), nodes[cells[:, [0, 1, 2, 2]]]
    bounds[..., 0] -= 360 * rng.integers(2, size=(len(cells), 4))
    bounds[np.abs(bounds[..., 1]) == 90, 0] = rng.uniform(0, 360, (np.abs(bounds[..., 1]) == 90).sum())
    bounds[::2, 3] = np.nan
    mesh = mesh_from_bounds(*np.float32(bounds).astype(float).transpose(2, 0, 1), True, 1.2e-7)
    assert (len(mesh.nodes), mesh.corners.shape) == (len(nodes), cells.shape)
    middles = in_space(nodes, True)[cells].sum(axis=1)
    centres = degrees(middles / np.linalg.norm(middles, axis=1, keepdims=True))
    points = np.vstack([anywhere(2000), SPECIAL])
    assert_allclose(
        sample(CellCentres(mesh, centres).stencil(points), smooth(centres)), smooth(points), atol=0.015
    )


@pytest.mark.parametrize("jitter", [0, 0.05])
def test_that_nodes_alone_do_not_span_a_hole_or_a_bay(jitter):
    nodes = lattice(31, jitter)[0]
    dry = (np.hypot(*(nodes - 20).T) < 2.9) | ((np.abs(nodes[:, 0] - 8) < 1.5) & (nodes[:, 1] < 15.5))
    points = uniform(0.1, 29.9, 6000)
    from_land = np.linalg.norm(points[:, None] - nodes[dry], axis=2).min(axis=1)
    from_sea = np.linalg.norm(points[:, None] - nodes[~dry], axis=2).min(axis=1)
    found = sample(Scattered(nodes[~dry], False).stencil(points), nodes[~dry] @ SLOPE)
    assert_allclose(found[from_land > 1.5], points[from_land > 1.5] @ SLOPE, atol=1e-9)
    assert (from_sea > 1.4).sum() > 100
    assert np.isnan(found[from_sea > 1.4]).all()


@pytest.mark.parametrize(
    ("nodes", "points"),
    [
        graded(),
        (np.random.default_rng(8).uniform(0, 10, (400, 2)), uniform(1, 9)),
        (lattice()[0] * [1, 6], uniform(0, [20, 120])),
        (np.repeat(lattice()[0], 20, axis=0), uniform(0, 20)),
    ],
    ids=["graded", "stations", "stretched", "repeated"],
)
def test_that_uneven_nodes_keep_their_sound_points(nodes, points):
    assert_allclose(sample(Scattered(nodes, False).stencil(points), nodes @ SLOPE), points @ SLOPE, atol=1e-8)


def test_that_a_points_stencil_does_not_depend_on_the_others():
    nodes, cells = globe()
    bent = lattice(jitter=0.2)[0].reshape(21, 21, 2) * 4
    points = np.vstack([uniform(0, 90, 40), nodes[:3]])
    mesh, tiles = Mesh(nodes, cells, True), bent.reshape(3, 7, 21, 2)
    sheets = [grid_through(own[..., 0], own[..., 1], True, 0) for own in (bent, tiles)]
    for grid in (mesh, CellCentres(mesh), Scattered(nodes, True), *sheets):
        together, alone = grid.stencil(points), [grid.stencil(point[None]) for point in points]
        assert_array_equal(np.vstack([own.weights for own in alone]), together.weights)
        assert_array_equal(np.vstack([own.nodes for own in alone]), together.nodes)
        assert not grid.stencil(points[:0]).inside.size


def read(path, *names):
    with netCDF4.Dataset(path) as file:
        return [np.ma.filled(file[name][:].astype(float), np.nan) for name in names]


def check_table(path, grid, column):
    """`column(row, node)` is the value at a row's level, or NaN."""
    rows = list(csv.DictReader(path.read_text().splitlines()))
    stencil = grid.stencil(np.array([[row["lon"], row["lat"]] for row in rows], float))
    for row, nodes, weights in zip(rows, stencil.nodes, stencil.weights, strict=True):
        terms = [weight * column(row, node) for node, weight in zip(nodes, weights, strict=True) if weight]
        if row["status"] == "used":
            assert sum(terms) == pytest.approx(float(row["value"]), abs=float(row["tolerance"]) / 2), row
        else:
            assert not terms or np.isnan(sum(terms)), row


@pytest.mark.parametrize("with_cells", [True, False])
def test_that_fesoms_table_holds(shared_data, with_cells):
    folder = shared_data / "models/unstructured"
    lon, lat, faces, levels = read(folder / "fesom.mesh.diag.nc", "lon", "lat", "face_nodes", "nlevels_nod2D")
    depths, temp = read(folder / "temp.fesom.1948.nc", "nz1", "temp")

    def column(row, node):
        wet = int(levels[node]) - 1
        return np.interp(float(row["level"]), depths[:wet], temp[0, :wet, node], right=np.nan)

    mesh = Mesh(np.stack([lon, lat], 1), faces.T.astype(int) - 1, True)
    check_table(folder / "expected-fesom.csv", mesh if with_cells else Scattered(mesh.nodes, True), column)


def test_that_fvcoms_table_holds(shared_data):
    folder = shared_data / "models/unstructured"
    names = "lon", "lat", "nv", "siglay", "h", "zeta", "temp", "salinity"
    lon, lat, nv, sigma, h, zeta, temp, salt = read(folder / "fvcom_sfbay.nc", *names)

    def column(row, node):
        values = (salt if "salinity" in row["variable"] else temp)[-1, :, node]
        return np.interp(float(row["level"]), -sigma[:, node] * (h + zeta[-1])[node], values, right=np.nan)

    mesh = Mesh(np.stack([lon, lat], 1), nv.T.astype(int) - 1, True, 1.2e-7)
    check_table(folder / "expected-fvcom.csv", mesh, column)


def test_that_the_table_of_mpas_without_cells_holds(shared_data):
    folder = shared_data / "models/unstructured"
    lon, lat, pressure = read(folder / "mpas_asia.nc", "lonCell", "latCell", "surface_pressure")
    grid = grid_through(np.degrees(lon), np.degrees(lat), True, 1.2e-7)
    check_table(folder / "expected-mpas.csv", grid, lambda row, node: pressure[0, node])


def test_that_the_table_of_geos_holds(shared_data):
    folder = shared_data / "models/fv3"
    lon, lat, levels, t = read(folder / "test-c12.native.nc4", "lons", "lats", "lev", "T")

    def column(row, node):
        return np.interp(-np.log(float(row["level"])), -np.log(levels), t.reshape(len(levels), -1)[:, node])

    check_table(folder / "expected-geos.csv", grid_through(lon, lat, True, 1.2e-7), column)


def test_that_both_tables_of_an_mpas_mesh_give_one_interpolation(shared_data):
    names = "lonCell", "latCell", "lonVertex", "latVertex", "cellsOnVertex", "verticesOnCell"
    *places, triangles, polygons = read(shared_data / "models/unstructured/mesh.QU.1920km.151026.nc", *names)
    centres, vertices = np.degrees(np.stack(places[:2], 1)), np.degrees(np.stack(places[2:], 1))
    points, field = np.vstack([anywhere(2000), SPECIAL]), smooth(centres)
    found = sample(Mesh(centres, triangles.astype(int) - 1, True).stencil(points), field)
    assert_allclose(found, smooth(points), atol=0.05)
    dual = CellCentres(Mesh(vertices, polygons.astype(int) - 1, True), centres)
    assert_allclose(sample(dual.stencil(points), field), found, atol=1e-12)


def test_that_icons_centres_alone_cover_the_globe(shared_data):
    lon, lat = np.degrees(read(shared_data / "models/unstructured/triangular_grid_ICON.nc", "clon", "clat"))
    points = np.vstack([anywhere(5000), SPECIAL])
    found = sample(grid_through(lon, lat, True, 0).stencil(points), smooth(np.stack([lon, lat], 1)))
    assert_allclose(found, smooth(points), atol=0.002)
