"""Sums over groups of rows that may lie on any ranks."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from parsmenkf.kernels.arrays import Array, Indices, Readable, count, row_pieces
from parsmenkf.observations.exchange import Route
from parsmenkf.parallel.blocks import Blocks
from parsmenkf.parallel.team import Team


class Groups:
    """Rows with the same key form a group, and a row whose key is negative is one alone. All is collective.

    The groups run in the order of their first rows, and are dealt evenly.
    """

    def __init__(self, team: Team, keys: Indices) -> None:
        self._team, keyed = team, np.flatnonzero(keys >= 0)
        distinct, firsts, places = np.unique(keys[keyed], return_index=True, return_inverse=True)
        # Keys arrive in rank order, so the rank that holds a group's first row is the first to be heard.
        route = Route.by_key(team, {"": distinct})
        _, heard, same = np.unique(route.send({"": distinct})[""], return_index=True, return_inverse=True)
        self._leads = keys < 0
        self._leads[keyed[firsts]] = route.answer(heard[same] == np.arange(len(same)))
        self._led = team.blocks(int(self._leads.sum()))
        numbers = self._led.starts[team.rank] + np.cumsum(self._leads) - 1
        numbers[keyed] = route.answer(route.send({"": numbers[keyed[firsts]]})[""][heard[same]])[places]

        self._dealt = Blocks.even(self._led.total, team.size)
        own, self._places = np.unique(numbers, return_inverse=True)
        self._sent = Blocks(np.diff(own.searchsorted(self._dealt.starts)))
        self._coming = team.announce(self._sent.counts)
        self._targets = self._send(own) - self._dealt.starts[team.rank]

    def first(self, values: NDArray[Any]) -> NDArray[Any]:
        """Return the value of each group's first row."""
        return self._team.redistribute(values[self._leads], self._led, self._dealt)

    def total(self, values: Readable, weights: Array, rows: Indices | None = None) -> Array:
        """Return each group's weighted sum of (rows, ...) values. A rank sends one partial sum of each.

        `rows` tell where the groups' rows are, if `values` has others too.
        """
        partial = self._send(_sums(values, weights, self._places, self._sent.total, rows))
        return _sums(partial, np.ones(len(partial)), self._targets, self._dealt.counts[self._team.rank])

    def back(self, values: NDArray[Any]) -> NDArray[Any]:
        """Take a value for each group, and return one for each row."""
        asked = values[self._targets]
        return self._team.deliver([asked[block] for block in self._coming.slices], self._sent)[self._places]

    def _send(self, values: NDArray[Any]) -> NDArray[Any]:
        return self._team.deliver([values[block] for block in self._sent.slices], self._coming)


def _sums(values: Readable, weights: Array, places: Indices, size: int, rows: Indices | None = None) -> Array:
    sums = np.zeros((size, *values.shape[1:]))
    width = math.prod(values.shape[1:])
    for piece in row_pieces(len(places), width):
        terms = (
            values[piece if rows is None else rows[piece]].reshape(count(piece), width) * weights[piece, None]
        )
        np.add.at(sums.reshape(-1), (places[piece, None] * width + np.arange(width)).ravel(), terms.ravel())
    return sums
