import numpy as np
import pytest
from scipy.interpolate import LinearNDInterpolator, RegularGridInterpolator

from parsmenkf.state.grids.curvilinear import Curvilinear
from parsmenkf.state.grids.geometry import in_space
from parsmenkf.state.grids.rectilinear import Rectilinear
from parsmenkf.state.grids.scattered import Scattered
from parsmenkf.state.grids.stencils import Axis, Stencil


def sample(stencil, field):
    return np.where(stencil.inside, (stencil.weights * np.ravel(field)[stencil.nodes]).sum(axis=1), np.nan)


def on_sphere(lon, lat):
    return Rectilinear(
        (Axis.longitude(np.array(lon, float)), Axis(np.array(lat, float))), (1, 0), sphere=True
    )


def degrees(space):
    return np.degrees(np.stack([np.arctan2(space[..., 1], space[..., 0]), np.arcsin(space[..., 2])], -1))


def anywhere(count, south=-90):
    rng = np.random.default_rng(2)
    return np.stack([rng.uniform(-180, 360, count), rng.uniform(south, 90, count)], axis=1)


def smooth(points):
    return in_space(points, True) @ [1.0, -2.0, 0.5]


def test_that_three_axes_in_any_order_and_direction_agree_with_scipy():
    rng = np.random.default_rng(0)
    x, y, z = np.array([0, 1, 3.5, 4]), np.array([9.0, 5, 4]), np.array([-1.0, 2])
    field, points = rng.normal(size=(3, 2, 4)), rng.uniform([-1, 3, -1], [5, 9, 2], (300, 3))
    stencil = Rectilinear((Axis(x), Axis(y), Axis(z)), (1, 2, 0)).stencil(points)

    expected = RegularGridInterpolator((y, z, x), field, bounds_error=False)(points[:, [1, 2, 0]])
    assert 0 < np.isnan(expected).sum() < 200
    np.testing.assert_allclose(sample(stencil, field), expected, atol=1e-14)


@pytest.mark.parametrize(
    ("lon", "point", "expected"),
    [
        ([0, 90, 180, 270], -45, 1.5),
        ([0, 90, 180, 270], 675, 1.5),
        ([-180, -90, 0, 90], 225, 0.5),
        ([270, 180, 90, 0], 315, 1.5),
        ([0, 120, 240, 360], 30, 0.25),
        ([350, 355, 0, 5], -2.5, 1.5),
        ([0, 5, 350, 355], -2.5, 1.5),
        ([0, 5, 350, 355], 180, np.nan),
        ([170, 175, -180, -175], 182.5, 2.5),
        ([170, 175, -180, -175], 0, np.nan),
        ([0, 72, 144, 216], 300, np.nan),
    ],
)
def test_that_longitudes_wrap_as_their_values_say(lon, point, expected):
    stencil = Axis.longitude(np.array(lon, float)).stencil(np.array([point], float))
    np.testing.assert_allclose(sample(stencil, np.arange(4)), [expected])


def test_that_a_point_on_a_float32_node_takes_that_node_alone():
    axis = Axis(np.float32([0.1, 0.2, 0.7]).astype(float), np.finfo(np.float32).eps)
    stencil = axis.stencil(np.array([0.1, 0.2, 0.7, 0.70001]))
    np.testing.assert_array_equal(sample(stencil, [1, 1e20, 3]), [1, 1e20, 3, np.nan])


def test_that_a_global_grid_reaches_over_the_pole_and_a_belt_does_not():
    field = np.tile([0.0, 1, 8, 3], (4, 1))
    points = np.array([[0, 90], [0, -78.75], [0, 91]])
    globe, belt = (
        on_sphere([0, 90, 180, 270], [-67.5, -22.5, 22.5, 67.5]),
        on_sphere([0, 90, 180, 270], [0, 10, 20, 30]),
    )
    np.testing.assert_allclose(sample(globe.stencil(points), field), [4, 2, np.nan])
    assert not belt.stencil(points).inside.any()


def test_that_a_missing_neighbour_gives_its_weight_away_unless_it_is_nearest():
    stencil = Stencil(np.tile([0, 1, 2], (3, 1)), np.array([[0.6, 0.2, 0.2], [0.2, 0.6, 0.2], [0.5, 0.5, 0]]))
    np.testing.assert_allclose(
        sample(stencil.without(np.array([False, True, False])), [4, 1e20, 8]), [5, np.nan, 4]
    )


@pytest.mark.parametrize("centre", [0, 180])
def test_that_a_sheared_and_bent_grid_is_exact_for_a_linear_field(centre):
    def place(i, j):
        return np.stack([centre - 10 + i + 3 * j + 0.02 * i * j, 30 + 0.2 * j - 0.05 * i], axis=-1)

    nodes = place(*np.meshgrid(np.arange(12.0), np.arange(9.0)))
    index = np.vstack([np.random.default_rng(1).uniform(-1, [12, 9], (400, 2)), [[0, 0], [11, 8], [0, 3.5]]])
    points, inside = place(*index.T), ((index >= 0) & (index <= [11, 8])).all(axis=1)
    field = nodes @ [1.0, -2.0]
    nodes[..., 0] = (nodes[..., 0] + 180) % 360 - 180

    found = sample(Curvilinear(nodes, sphere=True).stencil(points), field)
    np.testing.assert_allclose(found, np.where(inside, points @ [1.0, -2.0], np.nan), atol=1e-9)


def test_that_a_polar_stereographic_grid_covers_the_pole():
    x, y = np.meshgrid(*[np.linspace(-0.4, 0.4, 40)] * 2)
    nodes = degrees(np.stack([2 * x, 2 * y, 1 - x * x - y * y], -1) / (1 + x * x + y * y)[..., None])
    points = np.vstack([anywhere(500, south=50), [[0, 90], [123, 89.99]]])
    found = sample(Curvilinear(nodes, sphere=True).stencil(points), smooth(nodes))
    np.testing.assert_allclose(found, smooth(points), atol=0.01)


@pytest.mark.parametrize("transposed", [False, True])
def test_that_a_tripolar_grid_has_no_gap_at_its_seam_or_fold(transposed):
    # Confocal ellipses close in on the line between two poles, where the last row faces itself.
    angle, size = np.meshgrid((np.arange(90) + 0.5) * np.pi / 45, (np.arange(40)[::-1] + 0.5) * 0.05)
    w = 0.25 * np.cosh(size + 1j * angle)
    nodes = degrees(np.stack([2 * w.real, 2 * w.imag, 1 - abs(w) ** 2], -1) / (1 + abs(w) ** 2)[..., None])
    nodes = nodes.transpose(1, 0, 2).copy() if transposed else nodes
    fold = [[lon, lat] for lon in (0, 180) for lat in (10, 40, 65, 75, 85, 90)]
    points = np.vstack([anywhere(2000, south=10), fold])
    found = sample(Curvilinear(nodes, sphere=True).stencil(points), smooth(nodes))
    np.testing.assert_allclose(found, smooth(points), atol=0.01)


def test_that_scattered_points_give_the_delaunay_interpolation():
    rng = np.random.default_rng(3)
    nodes = np.stack(np.meshgrid(np.arange(12.0), np.arange(12.0)), -1).reshape(-1, 2)
    nodes += rng.uniform(-0.3, 0.3, nodes.shape)
    field, points = (
        rng.normal(size=len(nodes)),
        np.vstack([rng.uniform(1, 10, (300, 2)), nodes[:3], [[20, 5]]]),
    )
    found = sample(Scattered(nodes, sphere=False).stencil(points), field)
    np.testing.assert_allclose(found, LinearNDInterpolator(nodes, field)(points), atol=1e-8)


def test_that_a_mesh_on_the_sphere_covers_the_poles_and_the_date_line():
    count = np.arange(3000)
    nodes = np.stack([count * 137.50776405 % 360, np.degrees(np.arcsin((count + 0.5) / 1500 - 1))], axis=1)
    points = np.vstack([anywhere(500), [[0, 90], [0, -90], [180, 0]]])
    found = sample(Scattered(nodes, sphere=True).stencil(points), smooth(nodes))
    np.testing.assert_allclose(found, smooth(points), atol=0.01)
