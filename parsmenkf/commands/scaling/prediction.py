"""A model of one global analysis: the bytes that it sends, and the time that it would take.

n state values, m observations, N members and P ranks. A number is 8 bytes. A broadcast counts once for each
receiver and a reduction once for each rank, whatever route MPI takes.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

from parsmenkf.commands.scaling.rates import Rates
from parsmenkf.commands.scaling.workloads import Sizes
from parsmenkf.parallel.blocks import Blocks
from parsmenkf.parallel.matrices import MESSAGE_VALUES, SLAB_VALUES
from parsmenkf.settings.method import Method
from parsmenkf.solvers.sweep import panels

RANKS = tuple(2**power for power in range(13))
LAYOUTS = ("columns", "rows")
# Elementwise passes over H(X), over D, and over the state, counted from the code.
_OBSERVE_PASSES, _FILL_PASSES, _APPLY_PASSES = 6, 2, 6


def predicted_bytes(method: Method, sizes: Sizes, ranks: int) -> int:
    """Return the payload of all ranks. It is exact if they have equal shares of the members or of the rows.

    both     2 n N (1 - 1/P)             the state, to slabs and back
    columns  3 m P                       the sums that give the mean and the variance of H(X)
             (P - 1) sum(m + N + b)      each level's pivot, with its row of a panel of b
             (P - 1) c (N + 1)           the tails of the c columns of D
    rows     m N (1 - 1/P)               H(X), from members to rows
             3 m P                       its mean and variance, and the innovations
             P (N + 1) (N + c)           the Gram matrix, with the c columns of D
    """
    if ranks == 1:
        return 0
    n, m, size = sizes.state, sizes.observations, sizes.members
    abroad, c = 1 - 1 / ranks, _innovation_columns(method, size)
    numbers = 2 * n * size * abroad + 6 * ranks  # with six tallies
    if method.layout == "rows":
        return round(8 * (numbers + m * size * abroad + ranks * (3 * m + (size + 1) * (size + c) + 1)))
    members = Blocks.even(size, ranks)
    pivots = sum(b * (m + size + b) for b in _panels(members, m))
    return round(8 * (numbers + 3 * m * ranks + (ranks - 1) * (pivots + c * (size + 1))))


def predicted_seconds(method: Method, sizes: Sizes, ranks: int, rates: Rates) -> tuple[float, float]:
    """Return the busiest rank's seconds of arithmetic and of communication, taken not to overlap."""
    n, m, size = sizes.state, sizes.observations, sizes.members
    own, c, hops = -(-size // ranks), _innovation_columns(method, size), math.ceil(math.log2(ranks))
    abroad = 1 - 1 / ranks

    def transposition(rows: int, slab_values: int) -> tuple[float, float]:
        """Return the messages and the numbers of an owner of members, who talks to all in every round."""
        rounds = math.ceil(rows * own / max(slab_values, MESSAGE_VALUES * ranks))
        return (ranks - 1) * rounds, rows * own * abroad

    def reduction(length: int) -> tuple[float, float]:
        return 2 * hops, 2 * length * abroad

    flops, passes = 2 * n * size**2 / ranks, _APPLY_PASSES * n * size / ranks + 6 * m
    traffic = [transposition(n, max(SLAB_VALUES, 512 * size))] * 2
    copied = 2 * traffic[0][1]  # what is sent is packed first, and unpacked after
    if method.layout == "rows":
        flops += (2 * c + size) * m * size / ranks + 30 * size**3  # the small problem is solved on each rank
        passes += _OBSERVE_PASSES * m * size / ranks
        draws = m * (c - 1) / ranks
        traffic += [
            transposition(m, SLAB_VALUES // 2 * min(ranks, size)),
            reduction(3 * m),
            reduction(size * (size + c)),
        ]
        copied += traffic[2][1]
    else:
        length, widths = m + size, _panels(Blocks.even(size, ranks), m)
        sweepers = min(ranks, size + c)
        # The last panel does not form Z. Each panel waits for the one before, whatever the ranks.
        shared = length * (2 * size**2 + c * (4 * size - 2 * widths[-1])) / sweepers
        flops += max(shared, length * (6 * sum(b * b for b in widths) - 4 * widths[0] ** 2))
        passes += _OBSERVE_PASSES * m * own + _FILL_PASSES * m * math.ceil(c / sweepers)
        passes += 2 * length * len(widths) * (own / 2 + c / sweepers)  # a panel rewrites each later column
        draws = m * math.ceil((c - 1) / sweepers)
        # A long broadcast moves its payload through a rank twice, unless it has one receiver.
        pivots = size + hops * len(widths), min(hops, 2) * size * length
        traffic += [
            reduction(m),
            reduction(2 * m),
            pivots,
            (ranks - 1, abroad * c * size),
        ]
    messages, numbers = (sum(part) for part in zip(*traffic, strict=True))
    arithmetic = flops / rates.flops + (passes + copied) / rates.passes + draws / rates.draws
    return arithmetic, (messages * rates.latency + 8 * numbers / rates.bandwidth) * (ranks > 1)


def predict(name: str, draws: str, sizes: Callable[[int], Sizes], rates: Rates) -> list[dict[str, Any]]:
    """Return a row for each layout and power of two. `sizes` gives the problem for a number of ranks."""
    rows = []
    for layout in LAYOUTS:
        method = Method(name, layout=layout, draws=draws if layout == "rows" else "observations")
        for ranks in RANKS:
            arithmetic, communication = predicted_seconds(method, sizes(ranks), ranks, rates)
            rows.append(
                {
                    "layout": layout,
                    "ranks": ranks,
                    "predicted_seconds": arithmetic + communication,
                    "predicted_seconds_arithmetic": arithmetic,
                    "predicted_seconds_communication": communication,
                    "predicted_bytes_sent": predicted_bytes(method, sizes(ranks), ranks),
                }
            )
    return rows


def overtaking(rows: Sequence[dict[str, Any]], factor: float = 1) -> int | None:
    """Return the fewest ranks from which on the rows layout is more than `factor` times as fast."""
    seconds = {(row["layout"], row["ranks"]): row["predicted_seconds"] for row in rows}
    behind = [p for p in RANKS if seconds["columns", p] <= factor * seconds["rows", p]]
    return next((p for p in RANKS if p > max(behind, default=0)), None)


def _innovation_columns(method: Method, size: int) -> int:
    return size + 1 if method.stochastic and method.draws == "observations" else 1


def _panels(members: Blocks, height: int) -> list[int]:
    return [len(owners) for owners in panels(members, height)]
