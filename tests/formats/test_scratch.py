from contextlib import closing

import numpy as np
import pytest

from parsmenkf.formats import scratch
from parsmenkf.formats.ensemble.boxes import tiles


@pytest.mark.parametrize("n_members", [1, 5])
def test_that_the_scratch_file_behaves_as_an_array_does(tmp_path, monkeypatch, n_members):
    monkeypatch.setattr(scratch, "TILE_VALUES", 64)
    monkeypatch.setattr(scratch, "_GAP_VALUES", 12)
    rng, array = np.random.default_rng(0), np.zeros((103, n_members))
    with closing(scratch.ScratchStore(tmp_path, *array.shape)) as store:
        assert not list(tmp_path.iterdir())
        for _ in range(400):
            chosen = rng.permutation(103)[: rng.integers(104)]
            rows = [slice(*sorted(rng.integers(104, size=2))), chosen, np.sort(chosen)][rng.integers(3)]
            if rng.random() < 0.5:
                store[rows] = array[rows] = rng.normal(size=array[rows].shape)
            else:
                index = slice(*sorted(rng.integers(n_members + 1, size=2))), rows
                store.move_members(block := np.empty(array.T[index].shape), *index, write=False)
                np.testing.assert_array_equal(block, array.T[index])
                array.T[index] = block = rng.normal(size=block.shape)
                store.move_members(block, *index, write=True)
            repeated = rng.integers(103, size=20)
            np.testing.assert_array_equal(store[repeated], array[repeated])
        np.testing.assert_array_equal(store[slice(0, 103)], array)


@pytest.mark.parametrize("unit", [(1, 1, 1), (2, 3, 4), (1, 7, 9), (4, 1, 2)])
@pytest.mark.parametrize("values", [1, 30, 100, 1000])
def test_that_tiles_cover_a_region_once_and_split_no_unit(unit, values):
    region, visits, units = (slice(1, 6), slice(0, 7), slice(0, 9)), np.zeros((6, 7, 9), int), []
    for box in tiles(region, unit, values):
        visits[box] += 1
        assert visits[box].size <= max(values, np.prod(unit))
        units += {
            tuple((np.add(index, [p.start for p in box]) // unit).tolist())
            for index in np.ndindex(visits[box].shape)
        }
    assert (visits[region] == 1).all()
    assert not visits[0].any()
    assert len(units) == len(set(units))
