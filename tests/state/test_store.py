from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from parsmenkf.formats.scratch import ScratchStore
from parsmenkf.state import header, tiles
from parsmenkf.state.fields import Field, StateLayout
from parsmenkf.state.runs import Runs
from parsmenkf.state.store import MemberStore, kept_rows

EVERY = slice(0, 60)


@pytest.mark.parametrize("share", [0, 0.2, 0.8, 1])
def test_that_runs_behave_as_masks_do(share):
    rng = np.random.default_rng(0)
    for _ in range(30):
        a, b = rng.random((2, 60)) < [[share], [0.5]]
        runs, other, rows = Runs.of(EVERY, a), Runs.of(np.flatnonzero(b)), rng.integers(60, size=20)
        part = slice(*sorted(rng.integers(61, size=2).tolist()))
        assert_array_equal(runs[rows], a[rows])
        assert_array_equal(runs[part], a[part])
        assert_array_equal((runs | other)[EVERY], a | b)
        assert_array_equal((runs - other)[EVERY], a & ~b)
        assert_array_equal(runs.within(part).rows(np.arange(runs.count(part))), np.flatnonzero(a[part]))
        assert_array_equal(runs.below(rows), np.append(0, np.cumsum(a))[rows])


@pytest.mark.parametrize("on_disk", [False, True])
def test_that_a_store_keeps_each_files_precision_and_no_missing_cell(tmp_path, on_disk):
    layout = StateLayout(Field(name, 0, {"n": 20}, {}) for name in "abc")
    rng, made = np.random.default_rng(0), []
    missing = rng.random(60) < 0.3

    def allocate(rows, members, dtype):
        made.append(rows * members * np.dtype(dtype).itemsize)
        return ScratchStore(tmp_path, rows, members, dtype) if on_disk else np.zeros((rows, members), dtype)

    gaps = Runs.of(EVERY, missing)
    store, values = (
        MemberStore(layout, gaps, kept_rows(layout, gaps, {"a", "c"}), 3, allocate),
        rng.normal(size=(60, 3)),
    )
    store.set(EVERY, values[:, :1], slice(0, 1))
    store.set(rows := rng.permutation(60), values[rows, 1:], slice(1, 3))

    wide = np.arange(60) // 20 == 1
    expected = np.where(missing[:, None], 0, np.where(wide[:, None], values, values.astype("f4")))
    assert made == [3 * 4 * np.sum(~missing & ~wide), 3 * 8 * np.sum(~missing & wide)]
    assert_array_equal(store[rows], expected[rows])
    assert_array_equal(store[slice(15, 47)], expected[15:47])


@pytest.mark.parametrize("members", [1, 5])
def test_that_tiles_behave_as_an_array_does(monkeypatch, members):
    monkeypatch.setattr(tiles, "TILE_VALUES", 40)
    rng, array = np.random.default_rng(0), np.zeros((103, members))
    tiled = tiles.TiledArray(array.copy())
    for _ in range(300):
        span, own = (slice(*sorted(rng.integers(n + 1, size=2).tolist())) for n in array.shape)
        rows = span if rng.random() < 0.7 else rng.permutation(103)[span]
        if rng.random() < 0.3:
            assert_array_equal(tiled[rows], array[rows])
            tiled[rows] = array[rows] = rng.normal(size=array[rows].shape)
        else:
            tiled.move_members(block := np.empty(array.T[own, rows].shape), own, rows, write=False)
            assert_array_equal(block, array.T[own, rows])
            array.T[own, rows] = block = rng.normal(size=block.shape)
            tiled.move_members(block, own, rows, write=True)


def test_that_a_large_shared_variable_is_read_in_bounded_boxes(monkeypatch):
    monkeypatch.setattr(header, "_MOST_HELD", 6)
    values, sizes = np.arange(120.0).reshape(4, 5, 6), []

    def read(box):
        sizes.append(values[tuple(box.values())].size)
        return values[tuple(box.values())]

    variable = header.Variable(Path(), {}, "e3t", {"z": 4, "y": 5, "x": 6}, read)
    z, y, x = np.arange(4)[:, None], np.array([4, 0, 2]), np.array([1, 5, 0])
    assert_array_equal(variable.expression.shared({"z": z, "y": y, "x": x}).numbers[..., 0], values[z, y, x])
    assert max(sizes) <= 6
