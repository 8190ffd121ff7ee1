"""The observations of one analysis, from the root's table to what every rank needs."""

import numpy as np

from parsmenkf.commands.files.ensemble import FileEnsemble
from parsmenkf.commands.files.locations import build_geometry, level_factors, observed_levels
from parsmenkf.commands.files.matching import Group, build_operator, find_groups, positions
from parsmenkf.errors import InputError
from parsmenkf.formats.ensemble.predictions import read_predictions
from parsmenkf.formats.paths import expand
from parsmenkf.formats.scratch import MemberStore
from parsmenkf.kernels.arrays import Array, Mask
from parsmenkf.kernels.covariance import Diagonal
from parsmenkf.listener import Listener
from parsmenkf.observations.operators import Linear
from parsmenkf.observations.set import ObservationSet
from parsmenkf.observations.vector import Observations
from parsmenkf.parallel.team import Team
from parsmenkf.settings.job import Settings
from parsmenkf.state.fields import StateLayout
from parsmenkf.state.geometry import Geometry


class Observer:
    """Both steps are collective. The first settles the state's rows, and the second needs their values.

    The state is the analysed fields, then any that are only observed, then the model's own predictions.
    """

    def __init__(
        self,
        team: Team,
        ensemble: FileEnsemble,
        table: ObservationSet | None,
        settings: Settings,
        own: range,
        listener: Listener,
    ) -> None:
        self._team, self._catalog, self._table, self._settings = team, ensemble.catalog, table, settings
        self._predicted = np.zeros(0, np.intp)  # on the root, their rows in the table
        self._predictions = np.zeros((0, len(own)))
        if settings.predicted:
            self._read_predictions(ensemble, own, listener)
        self._groups: list[Group] = []
        with team.together():
            if table is not None:
                self._groups = find_groups(table, self._catalog, self._predicted, listener.warn)
        observed = [group.field.name for group in self._groups]
        observed, self.most = team.broadcast((observed, 0 if table is None else int(table.used.sum())))
        analysed = [field.name for field in ensemble.fields]
        self.layout = StateLayout(map(self._catalog.field, dict.fromkeys([*analysed, *observed])))
        self.n_rows = self.layout.size + len(self._predictions)
        self._factors = level_factors(self.layout.fields) if settings.vertical_radius else {}

    def complete(self, store: MemberStore, missing: Mask) -> tuple[Observations, Geometry | None]:
        """Add the predictions to the loaded state, and reject the observations that cannot be placed."""
        team, table, layout = self._team, self._table, self.layout
        lacking = np.asarray(~np.isfinite(self._predictions).all(axis=1))
        missing[layout.size :] = team.reduce(lacking.view(np.uint8), "BOR")
        self._predictions[missing[layout.size :]] = 0
        store[slice(layout.size, self.n_rows)] = self._predictions
        self._predictions = self._predictions[:0].copy()

        shared = None
        with team.together():
            if table is not None:
                levels = None
                if self._factors:
                    levels = observed_levels(table, self._groups, self._predicted, layout, self._factors)
                operator = build_operator(
                    table, self._catalog, self._groups, self._predicted, layout, missing
                )
                rows = np.flatnonzero(table.used)
                coords: Array | None = (
                    positions(table, rows, self._catalog) if self._settings.radius else None
                )
                kept = np.flatnonzero(table.used[self._predicted])
                pairs = (np.searchsorted(rows, self._predicted[kept]), layout.size + kept)
                places = (coords, None if levels is None else levels[rows], pairs)
                shared = (table.value[rows], np.square(table.error[rows]), operator, places)
        self._groups = []
        values, variances, operator, (coords, levels, pairs) = team.broadcast(shared)
        geometry = None
        if coords is not None:
            geometry = build_geometry(
                self._settings, self._catalog, layout, missing, self._factors, coords, levels, pairs
            )
        return Observations(values, Diagonal(variances), Linear(operator)), geometry

    def _read_predictions(self, ensemble: FileEnsemble, own: range, listener: Listener) -> None:
        team, table, ids = self._team, self._table, None
        with team.together():
            if table is not None:
                self._predicted = np.flatnonzero(table.used & ~table.id.equals(""))
                ids = table.id.select(self._predicted).compact()
        wanted = team.broadcast(None if ids is None else ids.names)
        with team.together():
            found = read_predictions(expand(self._settings.predicted), ensemble.members, own, wanted)
        listed = team.reduce(found.listed.view(np.uint8), "BOR").view(bool)
        codes = None
        with team.together():
            if table is not None and ids is not None:
                self._predicted, codes = self._predicted[listed[ids.codes]], ids.codes[listed[ids.codes]]
                self._check_ids(table, listener)
        self._predictions = found.values[team.broadcast(codes)]

    def _check_ids(self, table: ObservationSet, listener: Listener) -> None:
        used, rows = int(table.used.sum()), self._predicted
        if used and not len(rows):
            raise InputError(
                f"No id in {' '.join(self._settings.predicted[:3])} matches an observation's, such as that "
                f"of {table.place(table.used.argmax())}. Give both a column called id, spelt alike."
            )
        repeats = np.delete(rows, np.unique(table.id.codes[rows], return_index=True)[1])
        if len(repeats):
            raise InputError(
                f"{table.place(repeats[0])}: the id {table.id[repeats[0]]!r} belongs to an earlier "
                "observation too, so --predicted cannot tell them apart. Give each observation an id of its "
                "own."
            )
        if len(rows) < used:
            listener.warn(
                f"{used - len(rows)} of {used} observations are not listed in the files of --predicted, so "
                "the members are interpolated to them. Check the ids if that is not meant."
            )
