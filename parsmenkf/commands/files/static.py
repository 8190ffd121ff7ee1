"""The static ensemble of an analysis of files: dealt, loaded and observed as the members are."""

from collections.abc import Sequence

import numpy as np

from parsmenkf.analysis.static import Static
from parsmenkf.commands.files.ensemble import FileEnsemble
from parsmenkf.commands.files.problem import FileProblem
from parsmenkf.commands.files.stored import StoredMembers
from parsmenkf.errors import InputError
from parsmenkf.formats.ensemble import loading
from parsmenkf.kernels.arrays import Array, Indices
from parsmenkf.observations.forward import Members
from parsmenkf.observations.observing import observe
from parsmenkf.observations.set import ObservationSet
from parsmenkf.observations.types import ObservationType
from parsmenkf.parallel.blocks import Blocks
from parsmenkf.parallel.matrices import ByMember
from parsmenkf.parallel.team import Team
from parsmenkf.state.runs import Runs
from parsmenkf.state.store import Allocate, MemberStore, kept_bytes, kept_rows


class StaticFiles:
    """Make it, `load` it, `observe` it and `join` it, in that order. The first three are collective."""

    def __init__(self, team: Team, ensemble: FileEnsemble, problem: FileProblem, weight: float) -> None:
        assert ensemble.static
        self._team, self._fields, self._problem, self._weight = team, ensemble.fields, problem, weight
        self._files = ensemble.static
        # The last ranks have the fewest members, and so take the most static ones.
        self._owners = self._files.holders or Blocks(
            Blocks.even(len(ensemble.static), team.size).counts[::-1]
        )
        self._own = self._owners.items(team.rank)
        with team.together():
            self._single = loading.single_precision(self._files, self._own, problem.layout)

    def bytes(self, missing: Runs) -> int:
        return len(self._own) * kept_bytes(self._problem.layout, missing, self._single)

    def load(self, missing: Runs, allocate: Allocate) -> None:
        """`missing` are the rows that the members lack."""
        team, files, own, layout = self._team, self._files, self._own, self._problem.layout
        with team.together():
            store = MemberStore(layout, missing, kept_rows(layout, missing, self._single), len(own), allocate)
        stored = StoredMembers(team, files, own, store)
        gaps = loading.Gaps(missing, missing, loading.find_gaps(team, files, layout).doubtful - missing)
        loading.load(team, files, own, store, gaps, lambda _: None, stored.watch)
        stored.refuse_wild()
        for field in self._fields:
            if lacking := store.missing.count(layout.rows(field)) - missing.count(layout.rows(field)):
                raise InputError(
                    f"The static ensemble ({files.files[0].path} and the rest) lacks {field.name} in "
                    f"{lacking} cell(s) where the members have it. Give static members that have the "
                    "members' mask, and leave failed ones out."
                )
        labels = tuple(f"static {label}" for label in files.labels[own.start : own.stop])
        self._members = Members(store, labels, lambda k, field: loading.read_rows(files, own[k], field))
        self.state = Static(ByMember(team, store.head(self._problem.updated), self._owners), self._weight)

    def observe(self, table: ObservationSet, types: Sequence[ObservationType]) -> None:
        """Reject the rows that a static member cannot predict."""
        self._predicted, self._rows = observe(table, types, self._members, self._owners), table.used

    def predictions(self, rows: Indices) -> Array:
        """Return those of some rows of the table, or 0. A static member has one record, for all times."""
        values, known = np.zeros((len(rows), self._owners.total)), self._rows[rows]
        values[known] = self._predicted[np.flatnonzero(self._rows).searchsorted(rows[known])]
        return values

    def join(self, table: ObservationSet, forecasts: Array, inflation: float | str) -> tuple[Array, Array]:
        """Return the members' predictions with the static ones beside them, and ones of the joint spread."""
        predicted = self._predicted[table.used[self._rows]]
        del self._predicted
        factor = 1.0 if isinstance(inflation, str) else inflation
        return np.hstack([forecasts, predicted]), self.state.predictions(forecasts, predicted, factor)
