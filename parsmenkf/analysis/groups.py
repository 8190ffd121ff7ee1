"""One analysis for each group of state rows that the same observations may change.

An observation that a group does not take keeps its row, as an outlier does, so all groups share the draws.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

from parsmenkf.filters.update import Step, Update
from parsmenkf.kernels.arrays import Mask, count, pieces
from parsmenkf.observations.space import Observed
from parsmenkf.parallel.matrices import NO_ROWS, ByMember, Cut, DistributedEnsemble
from parsmenkf.state.geometry import Geometry

Prepare = Callable[[DistributedEnsemble, Observed, Geometry | None], Update]


@dataclass(frozen=True)
class Group:
    spans: Sequence[slice]  # of the state's rows
    taken: Mask  # for each of this rank's dealt observations
    geometry: Geometry | None  # with the columns of those rows alone


class _Spans(ByMember):
    """A state whose rounds cover only some of its rows."""

    def __init__(self, state: ByMember, spans: Sequence[slice]) -> None:
        super().__init__(state.team, state.local, state.members)
        self._spans = spans

    def rounds(self, rows: int, cut: Cut | None = None) -> list[list[slice]]:
        slabs = [
            slice(span.start + part.start, span.start + part.stop)
            for span in self._spans
            for part in pieces(count(span), rows)
        ]
        slabs += [NO_ROWS] * (-len(slabs) % self.team.size)
        return [slabs[ranks] for ranks in pieces(len(slabs), self.team.size)]


def prepare_groups(
    prepare: Prepare, state: DistributedEnsemble, observed: Observed, groups: Sequence[Group]
) -> Update:
    """Return one update that runs through each group's in turn. Collective.

    All are prepared before any is applied, since one's levels may depend on another's rows.
    """
    assert isinstance(state, ByMember)
    team, updates, whole = state.team, [], Update(())
    observed.survey()
    for group in groups:
        taken = group.taken
        if isinstance(observed.predicted, ByMember):
            taken = team.join(taken, team.blocks(len(taken)))
        own = replace(
            observed, covariance=observed.covariance.without(~(taken & observed.used)), outlier=None
        )
        updates.append(prepare(_Spans(state, group.spans), own, group.geometry))
        if not team.any(bool((observed.used & ~taken).any())):
            whole = updates[-1]
    failures: list[str] = []
    slow: list[int] = []

    def steps() -> Iterator[Step]:
        for update in updates:
            yield from update.steps
            failures.extend(update.failures)
            slow.extend(update.slow)

    return Update(steps(), False, whole.chi_square, whole.log_det, failures, slow)
