import numpy as np
import pytest

from parsmenkf.parallel import team as team_module
from parsmenkf.parallel.blocks import Blocks
from parsmenkf.parallel.matrices import ByMember
from parsmenkf.parallel.team import Team


class Limited:
    """A communicator whose counts overflow above 5 items."""

    def __init__(self, comm):
        self.comm = comm

    def __getattr__(self, name):
        def checked(*arguments):
            assert all(item.size <= 5 for item in arguments if isinstance(item, np.ndarray))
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
