"""Sums over groups of rows that may lie on any ranks."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from parsmenkf.kernels.arrays import Array, Indices, count, row_pieces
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

    def total(self, values: Array, weights: Array) -> Array:
        """Return each group's weighted sum of (rows, ...) values."""
        return self.total_of([(np.arange(len(values)), values)], weights, values.shape[1:])

    def total_of(
        self, blocks: Iterable[tuple[Indices, Array]], weights: Array, shape: tuple[int, ...]
    ) -> Array:
        """As `total`, from some rows and their values at a time. A rank sends one partial sum of a group."""
        partial, sums = (
            np.zeros((self._sent.total, *shape)),
            np.zeros((self._dealt.counts[self._team.rank], *shape)),
        )
        for rows, values in blocks:
            _add(partial, self._places[rows], values, weights[rows])
        _add(sums, self._targets, self._send(partial), np.ones(len(self._targets)))
        return sums

    def back(self, values: NDArray[Any]) -> NDArray[Any]:
        """Take a value for each group, and return one for each row."""
        asked = values[self._targets]
        return self._team.deliver([asked[block] for block in self._coming.slices], self._sent)[self._places]

    def _send(self, values: NDArray[Any]) -> NDArray[Any]:
        return self._team.deliver([values[block] for block in self._sent.slices], self._coming)


def _add(sums: Array, places: Indices, values: Array, weights: Array) -> None:
    width = math.prod(sums.shape[1:])
    for piece in row_pieces(len(places), width):  # add.at is quick only along one axis
        terms = values[piece].reshape(count(piece), width) * weights[piece, None]
        np.add.at(sums.reshape(-1), (places[piece, None] * width + np.arange(width)).ravel(), terms.ravel())
