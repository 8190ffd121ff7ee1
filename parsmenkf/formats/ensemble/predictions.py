"""The predictions of one rank's members for a list of ids, read by that rank alone."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from parsmenkf.errors import InputError
from parsmenkf.formats.ensemble.members import MemberFiles
from parsmenkf.formats.observations import predictions
from parsmenkf.kernels.arrays import Array, Mask
from parsmenkf.observations.set import Labels, ObservationSet
from parsmenkf.parallel.blocks import Blocks


@dataclass(frozen=True)
class Predictions:
    values: Array  # (ids, own members), NaN where there is none
    listed: Mask  # (ids,), whether a file has the id


def read_predictions(
    paths: Sequence[Path], members: MemberFiles, own: range, ids: Sequence[str]
) -> Predictions:
    table = ObservationSet.blank(len(ids))
    table.id = Labels.of(ids)
    result = Predictions(np.full((len(ids), len(own)), np.nan), np.zeros(len(ids), bool))
    try:
        rows, values = predictions.read_predictions(table, paths, members.labels, Blocks([len(members)]))
        result.values[rows], result.listed[rows] = values[:, own], True
    except InputError as fault:
        if not str(fault).startswith("No id in"):  # the caller says that, with the row's true place
            raise
    return result
