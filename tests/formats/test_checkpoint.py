import errno
import hashlib
import shutil

import h5py
import numpy as np
import pytest

from parsmenkf.errors import InputError, RunError
from parsmenkf.formats import checkpoint
from parsmenkf.formats.checkpoint import find_checkpoint, write_checkpoint
from parsmenkf.formats.cycle_state import CycleState
from parsmenkf.formats.history import History
from parsmenkf.parallel.blocks import Blocks
from parsmenkf.parallel.matrices import ByMember
from parsmenkf.parallel.team import Team

MEMBERS = np.random.default_rng(0).normal(size=(23, 5))
FILES = ["members-00000.h5", "state.h5", "history.h5", "SHA256SUMS"]


class SlabStore:
    """A store that is no array, and notes the most rows that it was asked for at once."""

    def __init__(self, array):
        self.array, self.shape, self.most_rows = array, array.shape, 0

    def __getitem__(self, rows):
        self.most_rows = max(self.most_rows, rows.stop - rows.start)
        return self.array[rows].copy()

    def __setitem__(self, rows, block):
        self.most_rows = max(self.most_rows, rows.stop - rows.start)
        self.array[rows] = block


def save(team, folder, cycle):
    blocks = Blocks.even(5, team.size)
    ensemble = ByMember(team, SlabStore(cycle + MEMBERS[:, blocks[team.rank]]), blocks)
    state = CycleState(
        [0, 1, 4, 6, 7], cycle, {"factor": 1 / 3}, {"truth": np.arange(3.0)}, {"lost": ["mem003"]}
    )
    write_checkpoint(folder, ensemble, state, {"seed": 2**70}, History("run", "job", {}), 1.5)
    return ensemble


def load(team, saved, blocks):
    ensemble = ByMember(team, SlabStore(np.full((23, blocks.counts[team.rank]), np.nan)), blocks)
    saved.load_members(ensemble)
    return ensemble.local


def test_that_a_checkpoint_loads_in_slabs_into_any_ownership(team, mpi_tmp_path, monkeypatch):
    monkeypatch.setattr(checkpoint, "SLAB_VALUES", 10)
    assert save(team, mpi_tmp_path, 4).local.most_rows <= 10
    for readers in (team, Team()):
        saved, faults = find_checkpoint(readers, mpi_tmp_path)
        for blocks in (Blocks(Blocks.even(5, readers.size).counts[::-1]), Blocks.on_root(5, readers.size)):
            store = load(readers, saved, blocks)

            np.testing.assert_array_equal(store.array, 4 + MEMBERS[:, blocks[readers.rank]])
            assert store.most_rows <= 10
        state = saved.state
        assert (faults, saved.settings, saved.seconds) == ([], {"seed": 2**70}, 1.5)
        assert (state.live, state.cycle, state.inflation) == ([0, 1, 4, 6, 7], 4, {"factor": 1 / 3})
        assert (state.notes, state.arrays["truth"].tolist()) == ({"lost": ["mem003"]}, [0, 1, 2])


def test_that_every_rank_learns_of_a_piece_that_only_one_checks(team, mpi_tmp_path):
    save(team, mpi_tmp_path, 1)
    save(team, mpi_tmp_path, 2)
    if team.is_root:
        max((mpi_tmp_path / "checkpoints/000002").glob("members-*")).unlink()
    saved, (fault,) = find_checkpoint(team, mpi_tmp_path)

    assert saved.state.cycle == 1
    assert f"members-{min(team.size, 5) - 1:05}.h5 cannot be read" in fault


def test_that_a_full_disk_on_one_rank_leaves_the_earlier_checkpoint_alone(team, mpi_tmp_path, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "full")

    save(team, mpi_tmp_path, 1)
    if team.rank == min(team.size, 5) - 1:
        monkeypatch.setattr(checkpoint, "_write_members", full)
    with pytest.raises(RunError, match="000002 cannot be written: No space left"):
        save(team, mpi_tmp_path, 2)

    assert find_checkpoint(team, mpi_tmp_path)[0].state.cycle == 1
    assert [path.name for path in (mpi_tmp_path / "checkpoints").iterdir()] == ["000001"]


@pytest.mark.parametrize("name", FILES)
@pytest.mark.parametrize("damage", ["missing", "cut", "one bit", "an older one"])
def test_that_a_damaged_file_sends_a_resume_to_the_checkpoint_before(tmp_path, name, damage):
    save(Team(), tmp_path, 1)
    past = History("run", "another job", {})
    write_checkpoint(tmp_path, ByMember(Team(), MEMBERS, Blocks([5])), CycleState([0] * 5, 2), {}, past, 0)
    path = tmp_path / "checkpoints/000002" / name
    contents = path.read_bytes()
    path.unlink()
    if damage == "cut":
        path.write_bytes(contents[: len(contents) // 2])
    elif damage == "one bit":
        path.write_bytes(contents[:-20] + bytes([contents[-20] ^ 1]) + contents[-19:])
    elif damage == "an older one":
        shutil.copy(tmp_path / "checkpoints/000001" / name, path)
    saved, (fault,) = find_checkpoint(Team(), tmp_path)

    assert name in fault
    np.testing.assert_array_equal(load(Team(), saved, Blocks([5])).array, 1 + MEMBERS)


def test_that_an_unfinished_checkpoint_is_ignored_and_later_removed(tmp_path):
    save(Team(), tmp_path, 1)
    shutil.copytree(tmp_path / "checkpoints/000001", tmp_path / "checkpoints/.000005.partial")
    saved, faults = find_checkpoint(Team(), tmp_path)
    for cycle in (2, 999_999, 1_000_000):
        save(Team(), tmp_path, cycle)

    assert (saved.path.name, faults) == ("000001", [])
    assert {path.name for path in (tmp_path / "checkpoints").iterdir()} == {"999999", "1000000"}
    assert find_checkpoint(Team(), tmp_path)[0].state.cycle == 1_000_000


def test_that_a_damaged_later_checkpoint_never_displaces_a_whole_one(tmp_path):
    for cycle in (10, 20):
        save(Team(), tmp_path, cycle)
    (tmp_path / "checkpoints/000020/state.h5").unlink()
    save(Team(), tmp_path, 15)

    assert {path.name for path in (tmp_path / "checkpoints").iterdir()} == {"000010", "000015"}


def test_that_an_ensemble_of_another_shape_is_refused(tmp_path):
    save(Team(), tmp_path, 1)
    with pytest.raises(InputError, match="holds 5 members of 23 values, but this job has 4 of 23"):
        load(Team(), find_checkpoint(Team(), tmp_path)[0], Blocks([4]))


def test_that_a_newer_format_is_refused_and_not_taken_for_damage(tmp_path):
    save(Team(), tmp_path, 1)
    path = tmp_path / "checkpoints/000001/state.h5"
    with h5py.File(path, "r+") as file:
        file.attrs["format"] += 1
    path.with_name("SHA256SUMS").write_text(f"{hashlib.sha256(path.read_bytes()).hexdigest()}  state.h5\n")
    with pytest.raises(InputError, match="newer parsmenkf"):
        find_checkpoint(Team(), tmp_path)
