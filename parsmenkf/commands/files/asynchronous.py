"""Observations at their own times. The records are loaded one at a time, and go through the usual operators.

The predictions then join the state, as the model's own do, and so are inflated and analysed with it.
"""

from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from functools import partial

import numpy as np

from parsmenkf.commands.files.ensemble import FileEnsemble
from parsmenkf.commands.files.stored import StoredMembers
from parsmenkf.errors import InputError
from parsmenkf.formats.ensemble import loading
from parsmenkf.formats.ensemble.members import member_paths
from parsmenkf.formats.ensemble.pairing import pair_histories
from parsmenkf.formats.ensemble.records import SAME_MOMENT, date_text, parse_date
from parsmenkf.formats.ensemble.timeline import Snapshot, Timeline, scan, timeline
from parsmenkf.kernels.arrays import Array, Indices
from parsmenkf.listener import Warn
from parsmenkf.observations.forward import REASONS, Members
from parsmenkf.observations.observing import predicted_blocks
from parsmenkf.observations.set import ObservationSet
from parsmenkf.observations.timing import TimedType, away, place_in_time
from parsmenkf.observations.types import ObservationType
from parsmenkf.parallel.blocks import Blocks
from parsmenkf.parallel.team import Team
from parsmenkf.settings.job import Settings
from parsmenkf.state.expressions import Points, Values
from parsmenkf.state.fields import NO_FILE, Field, StateLayout
from parsmenkf.state.runs import Runs
from parsmenkf.state.store import Allocate, MemberStore, kept_bytes, kept_rows

_IF_FIXED = "If it does not change, list it as fixed = [...] under [ensemble] in a job file."


def with_records(team: Team, ensemble: FileEnsemble, settings: Settings) -> FileEnsemble:
    """Add the records of the history files, or else of the members' own. Collective."""
    members, fields = ensemble.members, list(ensemble.description.fields.values())
    paired = list(members.files), members.member_dim
    with team.together():
        if settings.history and team.is_root:
            paired = pair_histories(member_paths(settings.history, settings.grid), members)
    files, dim = team.broadcast(paired)
    contents = list(zip(files, scan(team, files, dim, fields), strict=True))
    found = [(replace(file, record=own), held) for file, (records, held) in contents for own in records]
    with team.together():
        for file in (file for file, (records, _) in contents if settings.history and not records):
            raise InputError(
                f"The history file {file.path} has no dated record. Give its time variable units such as "
                "'hours since 2000-01-01', or leave the file out."
            )
        if not settings.history and not len({file.record.seconds for file, _ in found}) > 1:
            raise InputError(
                f"asynchronous needs records at several dates, and {files[0].path} has "
                f"{'one' if found else 'none'}. Give the model's history files with --history."
            )
        records = timeline(found, members, dim, fields, members.record.seconds, not settings.history)
        if settings.history and settings.time:
            records = replace(records, now=parse_date(settings.time, records.calendar))
    return replace(ensemble, records=records)


def timed_types(
    ensemble: FileEnsemble, table: ObservationSet, types: Sequence[ObservationType], warn: Warn
) -> list[TimedType]:
    """A type's records are those that hold all that it reads, but for what is fixed. Collective."""
    team, records, timed = table.team, ensemble.records, []
    if records is None:
        return []
    types = [kind for kind in types if kind.source is not None]  # the model's predictions are at their times
    facts = [(k.operator.fields(k.sites), bool(away(table, k.rows, records.now).any())) for k in types]
    held = {name for snapshot in records.snapshots.values() for name in snapshot.parts}
    shares = team.allgather(facts)
    with team.together():
        for kind, *known in zip(types, *shares, strict=True):
            names = frozenset(name for own, _ in known for name in own)
            needed = (names & records.varying) or (names & held) or names
            times = {t for t, own in records.snapshots.items() if own.parts and needed <= own.parts.keys()}
            if times:
                times |= {records.now} if records.with_state and records.now is not None else set()
                arguments = (records.now, records.with_state, SAME_MOMENT + records.rounding)
                timed.append(place_in_time(table, kind, names, sorted(times), *arguments))
                if records.with_state and len(times) == 2 < len(records.snapshots.keys() | {records.now}):
                    first, last = (date_text(seconds, records.calendar) for seconds in sorted(times))
                    warn(
                        f"The observations of {kind.name} are interpolated between {first} and {last}, since "
                        f"no other record holds {' and '.join(sorted(needed))}. Add that to the history."
                    )
            elif any(some for _, some in known):
                lacking = " and ".join(sorted(needed - held or needed))
                raise InputError(
                    f"The observations of {kind.name} need {lacking} at their own times, which no record of "
                    f"{records.path} or the files with it holds. Have the model write that. {_IF_FIXED}"
                )
    return timed


class _RecordStore(MemberStore):
    """One record's fields, and behind them the state, for the fixed ones that the record lacks."""

    state: MemberStore
    loaded: set[str]

    def read(self, name: str, points: Points) -> Values:
        return super().read(name, points) if name in self.loaded else self.state.read(name, points)


class RecordFiles:
    """All records pass through one store, so memory does not grow with their number."""

    def __init__(self, ensemble: FileEnsemble, timed: Sequence[TimedType], own: range) -> None:
        assert ensemble.records
        self._records: Timeline = ensemble.records
        self._timed, self._own, self._fields = timed, own, ensemble.description.fields
        held = {name for snapshot in self._records.snapshots.values() for name in snapshot.parts}
        names = held.intersection(name for kind in timed for name in kind.fields)
        self._layout = StateLayout(field for name, field in self._fields.items() if name in names)
        self._single = names - self._records.wide

    def bytes(self, layout: StateLayout, missing: Runs) -> int:
        return len(self._own) * kept_bytes(self._layout, self._missing(layout, missing), self._single)

    def predict(
        self,
        table: ObservationSet,
        rows: Indices,
        state: Members,
        owners: Blocks,
        allocate: Allocate,
        warn: Warn,
    ) -> Array:
        """Return the predictions of the table's rising `rows`, or 0. Reject those that fail. Collective."""
        team, values, warnings = table.team, np.zeros((len(rows), owners.total)), list[str]()
        missing = self._missing(state.store.layout, state.store.missing)
        with team.together():
            kept = kept_rows(self._layout, missing, self._single)
            store = _RecordStore(self._layout, missing, kept, len(self._own), allocate)
        store.state, weights = state.store, np.zeros(len(table))
        for seconds in sorted({seconds for own in self._timed for seconds in own.times}):
            parts = [(own.fields, *own.at(seconds)) for own in self._timed if seconds in own.times]
            wanted = team.reduce(np.array([table.used[kind.rows].sum() for _, kind, _ in parts]))
            if not (parts := [part for part, count in zip(parts, wanted, strict=True) if count]):
                continue
            members, types = state, [kind for _, kind, _ in parts]
            if not (self._records.with_state and seconds == self._records.now):
                names = {name for fields, _, _ in parts for name in fields}
                members = self._load(
                    team, self._records.snapshots[seconds], names, store, state, warnings.append
                )
            for _, kind, shares in parts:
                weights[kind.rows] = shares
            for found, block, verdicts in predicted_blocks(team, types, table, members, owners):
                sound = verdicts == 0
                values[rows.searchsorted(found[sound])] += weights[found[sound], None] * block[sound]
                for code in np.unique(verdicts[~sound]):
                    table.reject(found[verdicts == code], REASONS[int(code)])
        for text in warnings[:1]:
            warn(text)
        return values

    def _missing(self, layout: StateLayout, missing: Runs) -> Runs:
        """Take the rows that the state lacks, and return the same cells in a record."""
        return Runs.union(
            missing.within(layout.rows(field)).edges + self._layout.rows(field).start
            for field in self._layout.fields
        )

    def _load(
        self,
        team: Team,
        snapshot: Snapshot,
        names: set[str],
        buffer: _RecordStore,
        state: Members,
        warn: Warn,
    ) -> Members:
        files, store = snapshot.members, copy(buffer)
        wanted = replace(snapshot, parts={name: own for name, own in snapshot.parts.items() if name in names})
        store.layout, store.loaded = StateLayout(map(wanted.field, self._layout.fields)), set(wanted.parts)
        if store.loaded:
            stored = StoredMembers(team, files, self._own, store)
            doubtful = loading.find_gaps(team, files, store.layout).doubtful - store.missing
            gaps = loading.Gaps(store.missing, store.missing, doubtful)
            loading.load(
                team,
                files,
                self._own,
                store,
                gaps,
                lambda text: warn(f"At {files.record.date}, {text}"),
                stored.watch,
            )
            stored.refuse_wild()
        return Members(store, state.labels, partial(self._from_file, snapshot, state))

    def _from_file(self, snapshot: Snapshot, state: Members, member: int, field: Field) -> Array:
        """For a user's operator, which asks for fields as it goes."""
        if (stored := snapshot.field(field)).part != NO_FILE:
            return loading.read_rows(snapshot.members, self._own[member], stored)
        if field.name not in self._records.varying:
            return state.from_file(member, field)
        raise InputError(
            f"An operator needs {field.name} at {snapshot.members.record.date}, which "
            f"{snapshot.members.files[0].path} lacks. Have the model write it. {_IF_FIXED}"
        )
