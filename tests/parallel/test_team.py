import pickle

import numpy as np
import pytest

from parsmenkf.parallel import team as team_module
from parsmenkf.parallel.blocks import Blocks
from parsmenkf.parallel.matrices import ByMember
from parsmenkf.parallel.team import Team
from parsmenkf.parallel.world import hosts_in_turn


class Limited:
    """A communicator whose counts overflow above 5 items."""

    def __init__(self, comm):
        self.comm = comm

    def __getattr__(self, name):
        def checked(*arguments):
            assert all(item.size <= 5 for item in arguments if isinstance(item, np.ndarray))
            assert all(
                item[0].nbytes <= 40 for item in arguments if name.endswith("v") and isinstance(item, list)
            )
            return getattr(self.comm, name)(*arguments)

        return checked


def test_that_no_message_exceeds_the_limit(comm, monkeypatch):
    monkeypatch.setattr(team_module, "MESSAGE_LIMIT", 5)
    team, whole = Team(Limited(comm)), np.arange(92.0).reshape(23, 4)
    held, wanted = Blocks.even(23, team.size), Blocks.on_root(23, team.size)
    assert (team.join(whole[held[team.rank]], held) == whole).all()
    assert (team.redistribute(whole[held[team.rank]], held, wanted) == whole[wanted[team.rank]]).all()
    assert (team.reduce(whole.copy()) == team.size * whole).all()
    assert (team.fold(whole * 2**team.rank, np.add) == (2**team.size - 1) * whole).all()
    copy = whole * team.is_root
    team.start_broadcast(copy, 0).wait()
    assert (copy == whole).all()


def test_that_short_long_and_empty_messages_of_any_type_are_delivered(team):
    def rows(source, target):
        count = (0, 3, 30_000)[(source + 2 * target) % 3]
        return np.full((count, 2), f"{source}>{target}", "U6")[:, ::-1]

    got = team.deliver([rows(team.rank, target) for target in range(team.size)])
    assert np.array_equal(got, np.concatenate([rows(source, team.rank) for source in range(team.size)]))


def test_that_objects_count_as_bytes_sent_and_their_large_arrays_are_not_pickled(team, monkeypatch):
    others, array, pickled = team.size - 1, np.arange(1e5).reshape(100, -1).T, []
    assert team.allgather("x" * 5000 * team.rank) == ["x" * 5000 * rank for rank in range(team.size)]
    assert 0 <= team.bytes_sent - 5000 * team.rank * others <= 1024 * others

    dumps, team.bytes_sent = pickle.dumps, 0
    monkeypatch.setattr(pickle, "dumps", lambda *a, **k: pickled.append(dumps(*a, **k)) or pickled[-1])
    got = team.broadcast({"array": array} if team.rank == others else None, others)["array"]
    assert np.array_equal(got, array)
    assert got.flags.writeable
    assert sum(map(len, pickled)) < 1000
    assert 0 <= team.bytes_sent - array.nbytes * others * (team.rank == others) <= 1024 * others


def test_that_consecutive_ranks_lie_on_different_hosts_and_the_root_stays(comm):
    ordered = hosts_in_turn(comm, comm.Split(comm.rank // 3))  # hosts of three ranks
    assert ordered.allgather(comm.rank) == [rank for rank in (0, 3, 6, 1, 4, 2, 5) if rank < comm.size]
    ordered.Free()


def test_that_slabs_grow_with_the_ranks_so_that_their_messages_stay_long():
    team = Team()
    team.size = 1024
    assert 8 * ByMember(team, np.empty((0, 1)), Blocks.even(100, 1024)).slab_rows(2**18) >= 32_000


@pytest.mark.parametrize("rows", [1, 50])
def test_that_slabs_cover_each_row_once_and_no_rank_gets_the_whole_ensemble(team, rows):
    whole, members = np.arange(3.0 * rows).reshape(rows, 3), Blocks.even(3, team.size)
    matrix = ByMember(team, whole[:, members[team.rank]].copy(), members)
    for round_ in matrix.rounds(matrix.even_slab_rows(2**20)):
        slab = matrix.fetch(round_)
        assert (slab == whole[round_[team.rank]]).all()
        assert len(slab) <= -(-rows // team.size)
        matrix.put(round_, slab + 1)
    assert (matrix.local == whole[:, members[team.rank]] + 1).all()
