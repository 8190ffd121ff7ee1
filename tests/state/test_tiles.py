"""Tiles, halos, placeholders and channels."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from parsmenkf.errors import InputError
from parsmenkf.state.grids.choice import grid_through
from tests.state.test_interpolation import anywhere, degrees, sample, smooth

SLOPE = np.array([1.0, -2.0])


def through(nodes, sphere=True, **options):
    return grid_through(nodes[..., 0], nodes[..., 1], sphere, 0.0, **options)


def product(x, y):
    return np.stack(np.meshgrid(np.array(x, float), np.array(y, float)), -1)


def disordered(tiles):
    """Turn and mirror each square tile in its own way."""
    return np.stack([np.rot90(tile[:: 1 if k % 3 else -1], k) for k, tile in enumerate(tiles)])


def cube(across, along, tilt):
    a, b = np.tan(np.meshgrid(np.pi / 4 * across, np.pi / 4 * along))
    face = np.stack([a, b, np.ones_like(a)], -1) / np.sqrt(1 + a * a + b * b)[..., None]
    faces = np.stack([sign * np.roll(face, k, -1) for k in range(3) for sign in (1, -1)])
    corners = np.array(np.meshgrid(*[[-1, 1]] * 3)).reshape(3, 8).T / np.sqrt(3)
    turn = np.linalg.qr(np.random.default_rng(4).normal(size=(3, 3)))[0] if tilt else np.eye(3)
    return degrees(faces @ turn), degrees(corners @ turn)


def centres(count, halo=0):
    return (2 * np.arange(-halo, count + halo) + 1) / count - 1


@pytest.mark.parametrize("tilt", [False, True])
@pytest.mark.parametrize(
    ("across", "along", "error"),
    [
        (centres(24), centres(24), 0.01),
        (centres(6), centres(6), 0.17),
        (np.linspace(-1, 1, 25), np.linspace(-1, 1, 25), 0.01),
        (np.linspace(-1, 1, 25), centres(24), 0.01),
        (centres(24, 2), centres(24, 2), 0.01),
    ],
    ids=["centres", "coarse", "corners", "staggered", "halo"],
)
def test_that_a_cube_has_no_gap(across, along, error, tilt):
    nodes, corners = cube(across, along, tilt)
    nodes = disordered(nodes) if len(across) == len(along) else nodes
    near = corners + np.random.default_rng(0).uniform(-3, 3, (100, 8, 2))
    points = np.vstack([anywhere(8000), corners, *near, [[0, 90], [10, -90], [45, 0]]])
    grid = through(nodes)
    assert_allclose(sample(grid.stencil(points), smooth(nodes)), smooth(points), atol=error)
    assert_array_equal(grid.coords(np.arange(nodes.size // 2)), nodes.reshape(-1, 2))


@pytest.mark.parametrize("sphere", [False, True])
@pytest.mark.parametrize("step", [8, 7, 5], ids=["gaps", "shared edges", "overlaps"])
@pytest.mark.parametrize("shear", [0, 2])
def test_that_a_region_in_tiles_covers_what_it_does_whole(sphere, step, shear):
    def place(index):
        i, j = np.moveaxis(index, -1, 0)
        return np.stack([170 + i + shear * j + 0.02 * i * j, 30 + 0.3 * j + 0.004 * (i - 9) ** 2], -1)

    whole = place(product(range(2 * step + 8), range(step + 8)))
    tiles = disordered([whole[j : j + 8, i : i + 8] for j in (0, step) for i in (0, step, 2 * step)])
    points = place(np.random.default_rng(1).uniform(-2, [26, 18], (8000, 2)))
    inside = through(whole, sphere).stencil(points).inside
    found = sample(through(tiles, sphere).stencil(points), tiles @ SLOPE)
    assert_allclose(found, np.where(inside, points @ SLOPE, np.nan), atol=1e-9)


def test_that_a_missing_tile_and_a_missing_row_stay_empty():
    tiles = np.stack([product(range(6), range(6)) + start for start in ([0, 0], [6, 0], [0, 6], [13, 0])])
    points = np.random.default_rng(1).uniform(0, [18, 11], (6000, 2))
    (x, y), inside = points.T, through(tiles, False).stencil(points).inside
    assert inside[(x < 5) | ((y < 5) & (np.abs(x - 12) > 1))].all()
    assert not inside[(x > 5) & (y > 5) & (x + y > 11) | (np.abs(x - 12) < 1)].any()


def test_that_a_tile_knows_how_it_is_turned():
    tile = product(range(4), range(4))
    grid = through(np.stack([tile, np.add(np.rot90(tile), [4, 0])]), False)
    assert_allclose(grid.turn(grid.stencil(np.array([[3.2, 1], [3.8, 1]]))), [0, 90])
    assert_allclose(grid.directions(np.array([15, 16])), [[[1, 0], [0, 1]], [[0, 1], [-1, 0]]])


def test_that_directions_on_the_sphere_are_those_of_a_polar_projection():
    x, y = product(*[np.linspace(-0.2, 0.2, 60)] * 2).transpose(2, 0, 1)
    nodes = degrees(np.stack([2 * x, 2 * y, 1 - x * x - y * y], -1) / (1 + x * x + y * y)[..., None])
    lon = np.radians(nodes[..., 0].ravel())
    expected = [[-np.sin(lon), -np.cos(lon)], [np.cos(lon), -np.sin(lon)]]
    assert_allclose(through(nodes).directions(np.arange(3600)), np.transpose(expected, (2, 0, 1)), atol=0.002)


def tripolar():
    angle, size = np.meshgrid((np.arange(90) + 0.5) * np.pi / 45, (np.arange(40)[::-1] + 0.5) * 0.05)
    w = 0.25 * np.cosh(size + 1j * angle)
    return degrees(np.stack([2 * w.real, 2 * w.imag, 1 - abs(w) ** 2], -1) / (1 + abs(w) ** 2)[..., None])


@pytest.mark.parametrize("width", [1, 2])
def test_that_a_halo_gives_way_to_the_nodes_that_it_repeats(width):
    inner = tripolar()
    nodes = np.pad(np.vstack([inner, inner[::-1, ::-1][:width]]), ((0, 0), (width, width), (0, 0)), "wrap")
    field = np.pad(smooth(inner), ((0, width), (width, width)), constant_values=1e20)
    points = np.vstack([anywhere(4000, south=10), [[0, 90], [0, 80], [180, 70], [0, 20]]])
    assert_allclose(sample(through(nodes).stencil(points), field), smooth(points), atol=0.01)
    assert_array_equal(through(nodes).halo[0], np.flatnonzero(field == 1e20))


@pytest.mark.parametrize("placeholder", [0, -1, 45])
def test_that_a_block_of_placeholders_has_no_position(placeholder):
    index = product(range(60), range(60))
    nodes = (index - 30) @ [[0.5, 0], [0.01, 0.5]]  # one true node is at (0, 0)
    true, block = nodes.copy(), np.zeros((60, 60), bool)
    block[34:44, 28:38] = True
    nodes[block] = placeholder
    grid = through(nodes)
    assert_array_equal(grid.coords(np.arange(3600)), np.where(block[..., None], np.nan, true).reshape(-1, 2))
    found = sample(grid.stencil(true.reshape(-1, 2)), true @ SLOPE)
    assert_allclose(found, np.where(block, np.nan, true @ SLOPE).ravel(), atol=1e-12)


def test_that_a_seam_is_joined_where_much_of_it_has_no_position():
    nodes = tripolar()
    field, points = smooth(nodes), np.array([[0.0, 45], [0, 50]])
    nodes[:15, :5] = 0
    assert_allclose(sample(through(nodes).stencil(points), field), smooth(points), atol=0.01)


def test_that_nodes_which_truly_meet_keep_their_position():
    size, angle = product(range(5), np.arange(12) * np.pi / 6).transpose(2, 0, 1)
    fan = size[..., None] * np.stack([np.cos(angle), np.sin(angle)], -1)
    clamped = np.pad(product(range(3, 7), range(3, 7)) @ [[1, 0.1], [0, 1]], ((1, 1), (1, 1), (0, 0)), "edge")
    for nodes, sphere in ((fan, False), (clamped, True)):
        assert_array_equal(through(nodes, sphere).coords(np.arange(nodes.size // 2)), nodes.reshape(-1, 2))


@pytest.mark.parametrize("lon", [[340, 350, 0, 10, 20], [-20, -10, 0, 10, 20, 30, 40]])
def test_that_a_channel_comes_round_after_its_period(lon):
    grid = through(product(lon, [70, 85]), period=50)
    points = np.array([[25, 70], [-22, 80], [338, 80], [355, 75], [42, 85], [0, 86]])
    field = np.tile(np.arange(len(lon)) % 5, 2)
    assert_allclose(sample(grid.stencil(points), field), [2, 0.8, 0.8, 1.5, 1.2, np.nan])


def test_that_a_period_that_cannot_be_is_refused():
    with pytest.raises(InputError, match="runs from 0 to 40"):
        through(product(range(0, 50, 10), [0, 1]), period=25)
    with pytest.raises(InputError, match="Leave the period out"):
        through(tripolar(), period=60)


@pytest.mark.parametrize("shape", [(4,), (1, 4), (4, 1), (1, 1, 4)])
@pytest.mark.parametrize("axes", [[0, 1], [1, 0]])
def test_that_a_single_row_or_column_is_interpolated_along(shape, axes):
    grid = through(product([0, 10, 20, 30], [40])[..., axes].reshape(*shape, 2))
    points = np.array([[10, 40], [15, 40.1], [15, 42], [31, 40]])[:, axes]
    assert_allclose(sample(grid.stencil(points), range(4)), [1, 1.5, np.nan, np.nan])
