"""The prior of an analysis of files, as the ranks hold it: members, static members and predictions."""

from collections.abc import Callable, Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from parsmenkf.commands.files.asynchronous import RecordFiles
from parsmenkf.commands.files.ensemble import FileEnsemble
from parsmenkf.commands.files.memory import allocator
from parsmenkf.commands.files.problem import FileProblem
from parsmenkf.commands.files.static import StaticFiles
from parsmenkf.commands.files.stored import StoredMembers
from parsmenkf.formats.ensemble import loading
from parsmenkf.kernels.arrays import Array, Indices, count, pieces
from parsmenkf.kernels.streams import BLOCK_ROWS, Streams
from parsmenkf.observations.forward import PREDICTED, Members
from parsmenkf.observations.set import ObservationSet
from parsmenkf.parallel.blocks import Blocks
from parsmenkf.parallel.matrices import SLAB_VALUES, ByMember, DistributedEnsemble
from parsmenkf.settings.job import Settings
from parsmenkf.state.store import MemberStore, kept_bytes, kept_rows


class Prior:
    """Making one loads the members. Any scratch files lie in `folder` until `stack` closes. Collective."""

    def __init__(
        self,
        stack: ExitStack,
        ensemble: FileEnsemble,
        table: ObservationSet,
        problem: FileProblem,
        owners: Blocks,
        settings: Settings,
        folder: Path,
        warn: Callable[[str], None],
        lean: bool = False,
    ) -> None:
        """A `lean` job never holds all predictions of the rows that merge."""
        self.lean = lean
        self.ensemble, self.table, self.problem, self._warn = ensemble, table, problem, warn
        team, files, layout, own = table.team, ensemble.members, problem.layout, owners.items(table.team.rank)
        self.static = (
            StaticFiles(team, ensemble, problem, settings.static_weight) if ensemble.static else None
        )
        self._records = RecordFiles(ensemble, problem.timed, own) if problem.timed else None
        gaps = loading.find_gaps(team, files, layout)
        with team.together():
            single = loading.single_precision(files, own, layout)
            kept = kept_rows(layout, gaps.missing, single)
        size = len(own) * kept_bytes(layout, gaps.missing, single)
        size += self.static.bytes(gaps.missing) if self.static else 0
        size += self._records.bytes(layout, gaps.missing) if self._records else 0
        self.allocate = stack.enter_context(
            allocator(table, ensemble, problem, settings, size, gaps.missing, folder, lean)
        )
        with team.together():
            self.store = MemberStore(layout, gaps.missing, kept, len(own), self.allocate)
        self.stored = StoredMembers(team, files, own, self.store)
        self.imprints = loading.load(team, files, own, self.store, gaps, warn, self.stored.watch)
        self.stored.refuse_wild()
        labels = files.labels[own.start : own.stop]
        self.members = Members(self.store, labels, lambda k, field: loading.read_rows(files, own[k], field))
        self.state = ByMember(team, self.store.head(problem.updated), owners)
        if self.static:
            self.static.load(self.store.missing, self.allocate)
            self.static.observe(table, problem.types)

    def add_predictions(self, rows: Indices, given: Array) -> None:
        """Put into the state the model's predictions of some rows of the table, and those of the records."""
        problem, owners = self.problem, self.state.members
        if self._records:
            arguments = (problem.predicted, self.members, owners, self.allocate, self._warn)
            timed = self._records.predict(self.table, *arguments)
            timed[problem.predicted.searchsorted(rows)], given = given, timed
            if self.static:
                _put_predictions(
                    self.static.state.ensemble, problem, self.static.predictions(problem.predicted)
                )
        _put_predictions(self.state, problem, given)

    def add_noise(self, variables: Mapping[str, Any], settings: Settings, streams: Streams) -> None:
        """Keep it off the fields that all members share, such as the depth of the sea."""
        ensemble, store, own = self.ensemble, self.store, self.state.own_members
        varying = [name for name, facts in variables.items() if facts["prior_spread"] > 0]
        step, first = max(SLAB_VALUES // max(len(own), 1), 8 * BLOCK_ROWS), 0
        for field in ensemble.description.fields.values():
            noisy = field in ensemble.fields and (settings.variables or not varying or field.name in varying)
            for piece in pieces(field.size * bool(noisy and own), step):
                start = store.layout.rows(field).start + piece.start
                rows = slice(start, start + count(piece))
                noise = streams.normal("model", own, slice(first + piece.start, first + piece.stop)).T
                store[rows] = store[rows] + noise * (settings.model_noise * ~store.missing[rows])[:, None]
            # A draw's row counts the fixed fields too, so it does not depend on which conventions are in use.
            first += field.size * (field in ensemble.fields or field in ensemble.passed_over)


def _put_predictions(state: DistributedEnsemble, problem: FileProblem, values: Array) -> None:
    """Move the model's predictions from the ranks that hold their rows to those that hold the members."""
    first, holders = problem.layout.first_row(PREDICTED), problem.holders
    for part in pieces(max(holders.counts), state.slab_rows(SLAB_VALUES)):
        shares = [range(first + block.start, first + block.stop)[part] for block in holders.slices]
        state.put([slice(rows.start, rows.start + len(rows)) for rows in shares], values[part])
