import numpy as np

from parsmenkf.observations.exchange import find_repeats, with_own_ids
from parsmenkf.observations.set import Labels, ObservationSet
from parsmenkf.parallel.blocks import Blocks
from tests.support.observations import gathered


def own(team, items):
    return items[Blocks.even(len(items), team.size)[team.rank]]


def test_that_a_row_repeats_only_an_earlier_one_that_is_equal_in_every_column(team):
    # The last two texts have one CRC-32.
    rows = [(0.0, "a"), (np.nan, "a"), (1.0, "a"), (-0.0, "a"), (0.0, "b"), (-np.nan, "a"), (1.0, "a")]
    rows += [(0.0, "a"), (2.0, "plumless"), (2.0, "buckeroo")]
    columns = {"x": np.array([x for x, _ in own(team, rows)]), "t": Labels.of(t for _, t in own(team, rows))}
    found = find_repeats(team, columns, own(team, np.arange(len(rows)) != 2))
    assert np.flatnonzero(gathered(team, found.tolist())).tolist() == [3, 5, 7]


def test_that_rows_with_no_id_or_a_repeated_one_get_their_own(team):
    ids = own(team, ["a", "", "obs_2", "a", "b", "b"])
    table = ObservationSet.blank(len(ids), team=team)
    table.id = Labels.of(ids)
    table.reject(own(team, np.arange(6) == 4), "quality")
    assert gathered(team, with_own_ids(table).id.tolist()) == ["a__1", "obs__2", "obs_2", "a__4", "b__5", "b"]


def test_that_counts_are_totals_with_their_reasons_in_one_order(team):
    status = own(team, ["too high", "outlier", "used", "quality", "odd", "quality"])
    table = ObservationSet.blank(len(status), team=team)
    table.status = Labels.of(status)
    counts = table.counts()
    assert (counts["read"], counts["used"]) == (6, 1)
    assert list(counts["rejected"].items()) == [("quality", 2), ("outlier", 1), ("odd", 1), ("too high", 1)]
