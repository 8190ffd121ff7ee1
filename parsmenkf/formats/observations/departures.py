"""An analysis' observations.csv, read back with the ensemble's view of each observation."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path

import numpy as np

from parsmenkf.errors import InputError
from parsmenkf.formats.observations.calendars import midnight
from parsmenkf.formats.observations.write import unquote_text
from parsmenkf.kernels.arrays import Array
from parsmenkf.observations.set import USED, WITHHELD, Labels, Mask

NAME = "observations.csv"
_TEXTS = ("variable", "type", "units", "level_units", "time", "status")
_SKIPPED = ("id", "level_kind", "datum", "error_units", "position_units")


@dataclass(frozen=True)
class Departures:
    variable: Labels
    type: Labels  # the variable, where the file names no types
    time: Labels  # in ISO 8601, or empty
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
    def withheld(self) -> Mask:
        return self.status.equals(WITHHELD)

    def seconds(self, calendar: str) -> Array:
        """Return the times since 1970, or NaN."""
        return iso_seconds(self.time.names, calendar)[self.time.codes]

    @cached_property
    def normalized(self) -> Array:
        """The innovations in expected standard deviations."""
        return self.prior / np.hypot(self.prior_spread, self.error)


def iso_seconds(texts: Sequence[str], calendar: str) -> Array:
    """Read times as we write them. One that is empty, or that the calendar lacks, is NaN."""

    @cache
    def start(day: str) -> float:
        year, month, number = map(int, day.rsplit("-", 2))
        return midnight((year, month, number), calendar)

    def seconds(text: str) -> float:
        day, _, clock = text.removesuffix("Z").partition("T")
        try:
            return start(day) + 3600 * int(clock[:2]) + 60 * int(clock[3:5]) + float(clock[6:])
        except ValueError:
            return np.nan

    times = np.fromiter(map(seconds, texts), np.float64, len(texts))
    return np.where(np.isfinite(times), times, np.nan)


def read_departures(folder: Path, rows: int | None = None) -> Departures:
    """Read the observations.csv of an output folder. `rows` is how many the job wrote."""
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
        texts = dict.fromkeys(("units", "level_units", "time"), Labels.constant("", len(frame)))
        for name in set(names).intersection(_TEXTS):
            column = frame[name].cat
            words = column.categories.tolist()
            words = words if name == "time" else map(unquote_text, words)
            texts[name] = Labels(column.codes.to_numpy(np.int32), tuple(words))
        texts.setdefault("type", texts["variable"])
        if texts["status"].equals("").any() or rows not in (None, len(frame)):
            raise ValueError("rows were cut, added or removed")
        axes = [name for name in names[1 : names.index("value")] if name != "level" and name in numbers]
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
