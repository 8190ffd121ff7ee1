"""An analysis' observations.csv, read back with the ensemble's view of each observation."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from parsmenkf.errors import InputError
from parsmenkf.formats.observations.write import unquote_text
from parsmenkf.kernels.arrays import Array
from parsmenkf.observations.set import USED, Labels, Mask

NAME = "observations.csv"
_TEXTS = ("variable", "units", "level_units", "status")
_SKIPPED = ("type", "time", "id", "level_kind", "datum")


@dataclass(frozen=True)
class Departures:
    variable: Labels
    units: Labels
    status: Labels
    position: dict[str, Array]
    level: Array
    level_units: Labels
    prior: Array  # the observation minus the prior mean: the innovation
    posterior: Array  # likewise after the analysis; NaN in a dry run
    prior_spread: Array
    error: Array

    @property
    def used(self) -> Mask:
        return self.status.equals(USED)

    @property
    def normalized(self) -> Array:
        """The innovations in expected standard deviations."""
        return self.prior / np.hypot(self.prior_spread, self.error)


def read_departures(folder: Path, rows: int | None = None) -> Departures:
    """`rows` is how many the job wrote."""
    import pandas as pd

    path = folder / NAME
    try:
        with path.open("rb") as file:
            names = [name for name in pd.read_csv(file, nrows=0) if name not in _SKIPPED]
            if names[:1] != ["variable"] or names[-1:] != ["status"]:
                raise ValueError("its columns were changed")
            file.seek(0)
            frame = pd.read_csv(
                file,
                usecols=names,
                dtype={name: "category" if name in _TEXTS else "float64" for name in names},
                keep_default_na=False,
                na_values={name: [""] for name in names if name not in _TEXTS},
            )
        numbers = {name: frame[name].to_numpy() for name in names if name not in _TEXTS}
        texts = dict.fromkeys(("units", "level_units"), Labels.constant("", len(frame)))
        for name in set(names).intersection(_TEXTS):
            column = frame[name].cat
            texts[name] = Labels(column.codes.to_numpy(np.int32), tuple(map(unquote_text, column.categories)))
        if texts["status"].equals("").any() or rows not in (None, len(frame)):
            raise ValueError("rows were cut, added or removed")
        axes = [name for name in names[1 : names.index("value")] if name != "level"]
        return Departures(
            **texts,
            position={unquote_text(name): numbers[name] for name in axes},
            level=numbers.get("level", np.full(len(frame), np.nan)),
            prior=numbers["value"] - numbers["prior_mean"],
            posterior=numbers["value"] - numbers["posterior_mean"],
            prior_spread=numbers["prior_spread"],
            error=numbers["error"],
        )
    except (OSError, ValueError, KeyError, TypeError) as cause:
        reason = getattr(cause, "strerror", None) or cause
        raise InputError(f"{path} cannot be read as an analysis wrote it ({reason}). Run it again.") from None
