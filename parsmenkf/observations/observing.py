"""From the types' sites and the ranks' members to predictions, on the ranks that hold the rows."""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from parsmenkf.kernels.anomalies import mean_and_spread
from parsmenkf.kernels.arrays import Array, Indices, count, pieces, row_pieces
from parsmenkf.observations.forward import REASONS, Members
from parsmenkf.observations.set import ObservationSet
from parsmenkf.observations.types import ObservationType
from parsmenkf.parallel.blocks import Blocks
from parsmenkf.parallel.matrices import ByMember
from parsmenkf.parallel.team import Team
from parsmenkf.state.tiles import whole_rows

BLOCK_VALUES = 2**18  # of the predictions that a rank makes at a time
_MOST_GROWTH = 4  # one rank may get all of a block


def observe(
    table: ObservationSet, types: Sequence[ObservationType], members: Members, owners: Blocks
) -> Array:
    """Reject the rows that some member cannot predict, and return (used rows, N) predictions. Collective."""
    placed, places = np.flatnonzero(table.used), np.cumsum(table.used) - 1
    predicted, verdicts = np.empty((len(placed), owners.total)), np.zeros(len(table), np.uint8)
    for rows, block, verdict in predicted_blocks(table.team, types, table, members, owners):
        whole_rows(predicted)[places[rows]], verdicts[rows] = whole_rows(np.ascontiguousarray(block)), verdict
    _reject(table, verdicts)
    kept = np.flatnonzero(table.used[placed])
    for piece in row_pieces(len(kept) * (len(kept) < len(placed)), owners.total):  # in place, without a copy
        predicted[piece] = predicted[kept[piece]]
    return predicted[: len(kept)]


def observed_moments(
    table: ObservationSet,
    types: Sequence[ObservationType],
    members: Members,
    owners: Blocks,
    reject: bool = False,
) -> Array:
    """Return (2, rows): every used row's mean and spread of the predictions, and else NaN. Collective.

    With `reject`, the rows that some member cannot predict are rejected.
    """
    moments, verdicts = np.full((2, len(table)), np.nan), np.zeros(len(table), np.uint8)
    for rows, block, verdict in predicted_blocks(table.team, types, table, members, owners):
        moments[:, rows], verdicts[rows] = np.where(verdict == 0, mean_and_spread(block), np.nan), verdict
    if reject:
        _reject(table, verdicts)
    return moments


def _reject(table: ObservationSet, verdicts: NDArray[np.uint8]) -> None:
    for code, reason in REASONS.items():
        table.reject(verdicts == code, reason)


def departure_rms(table: ObservationSet, mean: Array) -> float:
    """Return the rms of the used values less their mean predictions, or NaN. Collective."""
    departures = (table.value - mean)[table.used & np.isfinite(mean)]
    norms, counts = zip(
        *table.team.allgather((np.hypot.reduce(departures, initial=0), len(departures))), strict=True
    )
    return float(np.hypot.reduce(norms) / np.sqrt(sum(counts))) if sum(counts) else np.nan


def predicted_blocks(
    team: Team, types: Sequence[ObservationType], table: ObservationSet, members: Members, owners: Blocks
) -> Iterator[tuple[Indices, Array, Array]]:
    """Yield some of this rank's used rows, all members' predictions of them, and the verdicts."""
    used, step = table.used, max(BLOCK_VALUES * min(team.size, _MOST_GROWTH) // owners.total, 1)
    chosen = [np.flatnonzero(used[kind.rows]) for kind in types]
    counts = zip(*team.allgather(list(map(len, chosen))), strict=True)
    for kind, own, held in zip(types, chosen, map(Blocks, counts), strict=True):
        for part in pieces(held.total, step):
            mine = own[held.overlap(team.rank, part)]
            shares = Blocks(count(held.overlap(rank, part)) for rank in range(team.size))
            sent = kind.sites.take(mine).view(np.uint8).reshape(len(mine), kind.sites.itemsize)
            sites = team.join(sent, shares).view(kind.sites.dtype)[:, 0]
            values, verdicts = np.zeros((len(sites), 0)), np.zeros(len(sites), np.uint8)
            with team.together():
                if members.labels:
                    values, verdicts = kind.operator.predict(sites, members)
            block = ByMember(team, values, owners).fetch(shares.slices)
            yield kind.rows[mine], block, team.reduce(verdicts, "MAX")[shares[team.rank]]
