"""The iterative Sherman-Morrison formula over the ranks: N levels, with one broadcast each.

    G = [ V  D ]      level k:  gamma_k = g_k . g_k
        [ I  0 ]                h_k     = g_k / gamma_k              its owner broadcasts it
                                g_i    -= h_k gamma_k (h_k . g_i)    every rank, on its own columns i > k

After the last level the tops of the D columns hold Z, and their tails hold -T. The levels remove any
multiple of V's columns of G, so those may be added beforehand: [d - c v_i; 0] ends as [d; c e_i] does.
"""

from collections import deque
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from parsmenkf.kernels.arrays import Array, pieces
from parsmenkf.kernels.panels import apply_panel, extend_panel, inner, multipliers, panel_matrix, subtract
from parsmenkf.parallel.blocks import Blocks
from parsmenkf.parallel.team import Pending, Team
from parsmenkf.solvers.problem import PANEL, Problem, Solution

_AHEAD_VALUES = 2**20  # a rank listens for this many numbers ahead, or for one panel
_SHARED_VALUES = 2**16  # up to this size, a panel takes in the levels of several owners
_PIVOTED_PANEL = 32
_RESWEEP_ABOVE = 1e3


@dataclass(frozen=True)
class _Panel:
    owners: list[int]
    levels: slice
    messages: Array  # one a level: [top of h_k | its tail | row k of K]
    pending: Pending


def sweep(team: Team, problem: Problem, pivot: bool = False) -> Solution:
    """Solve (I + V V^T) Z = D, and return T = V^T Z on every rank. It overwrites V and D. Collective."""
    state = _Sweep(team, problem)
    if pivot:
        state.run_pivoted()
    else:
        state.run()
    return state.finish()


def panels(members: Blocks, height: int) -> list[list[int]]:
    """Return the owner of each level, panel by panel.

    Short columns share a panel, since a rank would spend more on the steps of many than on their arithmetic.
    """
    found: list[list[int]] = []
    shared = min(_SHARED_VALUES // (height + members.total), PANEL)
    for owner, held in enumerate(members.counts):
        if found and len(found[-1]) + held <= shared:
            found[-1] += [owner] * held
        elif held:
            found += [[owner] * size for size in Blocks.even(held, -(-held // PANEL)).counts]
    return found


def deal_innovations(members: Blocks, columns: int, extra_cost: float) -> Blocks:
    """Size the blocks of D so that all ranks have the same work, their columns of V included.

    Work is counted in levels applied to a column. A column of D also costs `extra_cost` to fill.
    """
    return _dealt(tuple(members.counts), columns, extra_cost)


@lru_cache(8)
def _dealt(members: tuple[int, ...], columns: int, extra_cost: float) -> Blocks:
    if len(members) == 1:
        return Blocks([columns])
    held = np.array(members)
    load = held * (held.cumsum() - 0.25 * held)
    cost = held.sum() - held.max() / 2 + extra_cost
    counts = np.zeros(len(held), int)
    for _ in range(columns):
        counts[np.argmin(load + counts * cost)] += 1
    return Blocks(counts)


class _Sweep:
    def __init__(self, team: Team, problem: Problem) -> None:
        self.team, self.problem = team, problem
        self.height, self.size = problem.v.height, problem.v.blocks.total
        self.length = self.height + self.size
        self.own = problem.v.blocks.items(team.rank)
        self.v, self.d = problem.v.local, problem.d.local[:, : self.length]
        self.v[:, self.height :] = self.d[:, self.height :] = 0
        self.v.flat[self.height + self.own.start :: self.v.shape[1] + 1] = 1
        if problem.less_v and not problem.unstored:
            np.fill_diagonal(self.d[:, self.height + problem.d.blocks.starts[team.rank] :], problem.less_v)
        self.gammas = np.empty(self.size)
        self.tails = np.empty((self.size, self.size)) if problem.wants_factor else None
        self.has_last = bool(len(self.d)) and problem.d.blocks[team.rank].stop == problem.d.blocks.total
        # Z is what a cancellation leaves of D, and loses as many digits as a row of V has in its squared
        # norm. A second sweep restores them, so each owner keeps its pivots.
        self.history: list[tuple[list[int], Array, Array]] | None = None  # owners, own pivots and K
        if problem.wants_z:
            squares = team.reduce(np.einsum("ij,ij->j", problem.v.tops, problem.v.tops))
            self.history = [] if squares.max(initial=0) > _RESWEEP_ABOVE else None
        self.under_way: deque[_Panel] = deque()
        self.spent = self.v[:0]  # the latest panel's memory, for a later one: fresh pages are slow

    def run(self) -> None:
        rank, grouped = self.team.rank, panels(self.problem.v.blocks, self.height)
        coming = deque(zip(grouped, Blocks(map(len, grouped)).slices, strict=True))
        if self.problem.centred and self.own and self.own.stop == self.size:
            # The last column would cancel down to the sum of all, [0; 1], and cost its panel three passes.
            last = self.v[-1, : self.length]
            if last @ last > 2 * self.size:
                last[: self.height], last[self.height :] = 0, 1
        self._send_or_listen(coming, own_turn=True)
        for _ in self.problem.deferred_fill:
            self._poll()
        while self.under_way:
            panel = self.under_way[0]
            if not panel.owners[0] == panel.owners[-1] == rank:
                panel.pending.wait()
            pivots = panel.messages[:, : self.height + panel.levels.stop]  # the rest of the tails is zero
            k = panel.messages[:, self.length : self.length + len(pivots)]
            later = self.v[max(panel.levels.stop - self.own.start, 0) :, : pivots.shape[1]]
            # An owner in the next panel brings its part up to date and sends it before anything else.
            follows = bool(coming) and coming[0][1].start == panel.levels.stop
            urgent = coming[0][0].count(rank) if follows else 0
            apply_panel(pivots, k, later[:urgent], self._poll)
            self._send_or_listen(coming, own_turn=urgent > 0)
            apply_panel(pivots, k, later[urgent:], self._poll)
            self._sweep_innovations(panel.levels, panel.owners, panel.messages, pivots.shape[1], k)
            panel.pending.wait()
            self.spent = self.under_way.popleft().messages
            self._send_or_listen(coming, own_turn=False)

    def run_pivoted(self) -> None:
        """Take the remaining column of largest gamma at each level. Only D can wait for a whole panel."""
        for _ in self.problem.deferred_fill:
            pass
        blocks = self.problem.v.blocks
        members, remaining = list(self.own), self.v[:, : self.length]
        for levels in pieces(self.size, min(_PIVOTED_PANEL, max(blocks.counts))):
            pivots = np.empty((levels.stop - levels.start, self.length))
            gammas, owners = np.empty(len(pivots)), []
            for level, pivot in enumerate(pivots):
                norms = np.zeros(self.size)
                norms[members] = np.einsum("ij,ij->i", remaining, remaining)  # downdated norms go wrong
                member = int(np.argmax(self.team.reduce(norms)))  # the lowest of equals
                gammas[level] = norms[member]
                if member in members:
                    place = members.index(member)
                    pivot[:] = remaining[place] / gammas[level]
                    remaining[place], members[place] = remaining[-1], members[-1]
                    remaining, members = remaining[:-1], members[:-1]
                owners.append(blocks.owner(member))
                self.team.start_broadcast(pivot, owners[-1]).wait()
                apply_panel(pivot[None], gammas[level, None, None], remaining, self._poll)
            self._sweep_innovations(levels, owners, pivots, self.length, panel_matrix(pivots, gammas))

    def finish(self) -> Solution:
        # One exchange carries the tails of D, and after them the misfit of the last column.
        ends = np.zeros((len(self.d), self.size + 1))
        ends[:, :-1] = -self.d[:, self.height :]
        if self.has_last:
            ends[-1, -1] = self.d[-1] @ self.d[-1]
        ends = self.team.join(ends, self.problem.d.blocks)
        for owners, own_pivots, k in self.history or ():
            pivots = np.empty((len(owners), own_pivots.shape[1]))
            pivots[np.equal(owners, self.team.rank)] = own_pivots
            self.team.start_broadcasts(pivots, owners).wait()
            apply_panel(pivots, k, self.d[:, : pivots.shape[1]], self._poll)
        factor = None if self.tails is None else self.tails.T * np.sqrt(self.gammas)
        log_det = float(np.log(self.gammas).sum())
        weights = ends[:, :-1]
        if self.problem.unstored:
            weights = np.concatenate([self.unstored_weights + weights, weights])
        return Solution(weights.T, factor, log_det, float(ends[-1, -1]) if len(ends) else 0.0, self.gammas)

    def _send_or_listen(self, coming: deque[tuple[list[int], slice]], own_turn: bool) -> None:
        """Start the next broadcasts. All ranks start them in the same order, as MPI requires."""
        while coming:
            owners, levels = coming[0]
            size, held = len(owners), owners.count(self.team.rank)
            if not (own_turn if held else self._may_listen(levels)):
                return
            first = owners.index(self.team.rank) if held else 0
            own = self.v[max(levels.start - self.own.start, 0) :][:held, : self.length + size]
            messages = own
            if held < size:
                messages, self.spent = self.spent[:size, : self.length + size], self.v[:0]
                if len(messages) < size:
                    messages = np.empty((size, self.length + size))
                messages[first : first + held] = own
            if first:
                self.team.start_broadcasts(messages[:first], owners[:first], gated=False).wait(in_line=True)
            if held:
                columns = messages[: first + held, : self.height + levels.start + first + held]
                extend_panel(columns[:first], columns[first:], messages[:, self.length :], self._poll)
            pending = self.team.start_broadcasts(messages[first:], owners[first:], owners[0] == owners[-1])
            self.under_way.append(_Panel(*coming.popleft(), messages, pending))
            own_turn = False

    def _may_listen(self, levels: slice) -> bool:
        if not self.under_way:
            return True
        current = self.under_way[0]
        if (levels.stop - current.levels.stop) * self.length <= _AHEAD_VALUES:
            return True
        # An owner is soon done with its panel, and can then receive the next one in its place.
        return levels.start == current.levels.stop and self.team.rank not in current.owners

    def _sweep_innovations(
        self, levels: slice, owners: list[int], messages: Array, length: int, k: Array
    ) -> None:
        self.gammas[levels] = k.diagonal()
        if self.tails is not None:
            self.tails[levels] = messages[:, self.height : self.length]
        pivots, d, poll = messages[:, :length], self.d[:, :length], self._poll
        if self.history is not None:  # as copies, since a later panel may land in the messages
            self.history.append((owners, pivots[np.equal(owners, self.team.rank)], k.copy()))
        if levels.stop < self.size or self.problem.wants_z or len(d) == 1:
            apply_panel(pivots, k, d, poll)
        elif len(d):  # the last panel need not form Z, but for the one column whose misfit is wanted
            factors, top = multipliers(inner(d, pivots, poll), k), self.height
            subtract(d[:, top:], factors, pivots[:, top:], poll)
            if self.has_last:
                subtract(d[-1:, :top], factors[-1:], pivots[:, :top], poll)
        if self.problem.unstored:
            tails, less_v = pivots[:, self.height :], self.problem.less_v
            products = self.problem.unstored(pivots[:, : self.height]) + less_v * tails.T
            self.unstored_weights = multipliers(products, k) @ tails
            self.unstored_weights.flat[:: self.size + 1] -= less_v

    def _poll(self) -> None:
        if self.under_way:
            self.under_way[0].pending.poll()
            self.under_way[-1].pending.poll()
