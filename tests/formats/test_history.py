import h5py
import numpy as np
import pytest

from parsmenkf.errors import InputError
from parsmenkf.formats.history import History, Snapshots, read_history, write_history


def blank(shape=(2, 3)):
    axes = {name: 0.5 * np.arange(length) for name, length in zip("yx", shape, strict=True)}
    return History("twin", "gyre é", {"cycles": 9}, 1, "psi", "m2/s", Snapshots("q", "1/s", axes, "km"))


def test_that_a_history_reads_back_as_it_was_written_and_can_grow(tmp_path):
    history = blank()
    history.append({"rmse": 4.0, "ranks": [1, 2, 3]})
    history.append({"rmse": 2.0, "ranks": [4, 5], "late": 7})
    history.snapshots.add(2, {"truth": np.arange(6.0)})
    write_history(tmp_path, history)
    found = read_history(tmp_path)
    found.append({"rmse": 1.0})

    assert (found.command, found.title, found.settings) == ("twin", "gyre é", {"cycles": 9})
    assert (found.cycles, found.unscored, found.quantity, found.units) == (3, 1, "psi", "m2/s")
    np.testing.assert_equal(
        found.series,
        {"rmse": [4, 2, 1], "late": [np.nan, 7, np.nan], "ranks": [[1, 2, 3], [4, 5, 0], [0, 0, 0]]},
    )
    assert (found.scored_mean("rmse"), found.scored_mean("late")) == (1.5, 7)
    snapshots = found.snapshots
    assert (snapshots.quantity, snapshots.units, snapshots.axis_units) == ("q", "1/s", "km")
    np.testing.assert_equal(list(snapshots.axes.items()), [("y", [0, 0.5]), ("x", [0, 0.5, 1])])
    np.testing.assert_equal((snapshots.cycles, snapshots.fields), ([2], {"truth": [[[0, 1, 2], [3, 4, 5]]]}))


def test_that_a_history_of_no_cycles_can_be_read(tmp_path):
    write_history(tmp_path, blank())
    found = read_history(tmp_path)

    assert (found.cycles, found.series, found.snapshots.cycles) == (0, {}, [])


def test_that_snapshots_stay_few_and_even_and_include_the_latest():
    snapshots = blank((100, 100)).snapshots
    for cycle in range(1, 301):
        snapshots.add(cycle, {"truth": np.full(10_000, cycle)})

        assert min(cycle, 3) <= len(snapshots.cycles) <= 7
        assert snapshots.cycles[-1] == cycle
        assert len(set(np.diff([0, *snapshots.cycles[:-1]]))) <= 1
        assert [field[0, 0] for field in snapshots.fields["truth"]] == snapshots.cycles


def test_that_an_open_reader_neither_blocks_the_job_nor_sees_its_file_change(tmp_path):
    history = blank()
    history.append({"rmse": 4.0})
    write_history(tmp_path, history)
    with h5py.File(tmp_path / "history.h5") as reader:
        history.append({"rmse": 2.0})
        write_history(tmp_path, history)

        assert reader["rmse"][:].tolist() == [4]
    assert read_history(tmp_path).series["rmse"].tolist() == [4, 2]


def test_that_a_missing_cut_or_newer_history_is_refused(tmp_path):
    path = tmp_path / "history.h5"
    with pytest.raises(InputError, match=r"history\.h5 cannot be read.*No such file"):
        read_history(tmp_path)
    write_history(tmp_path, blank())
    with h5py.File(path, "r+") as file:
        file.attrs["format"] += 1
    with pytest.raises(InputError, match="newer parsmenkf"):
        read_history(tmp_path)
    path.write_bytes(path.read_bytes()[:900])
    with pytest.raises(InputError, match=r"history\.h5 cannot be read"):
        read_history(tmp_path)
