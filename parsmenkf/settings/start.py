"""The settings of perturb and simulate, which start an experiment from one state."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from parsmenkf.settings import values
from parsmenkf.settings.job import Settings
from parsmenkf.settings.option import option, options_of

_PERTURB, _SIMULATE, _BOTH = ("perturb",), ("simulate",), ("perturb", "simulate")


def _as_in_analyze(name: str, commands: tuple[str, ...] = _BOTH) -> Any:
    own = options_of(Settings)[name]
    return option(own.default, own.parser, own.metavar, own.help, commands)


def _deviations(value: Any) -> dict[str, float]:
    """Read 'VAR=STD' items, or a table of VAR = STD."""
    if isinstance(value, Mapping):
        pairs = list(value.items())
    else:
        pairs = [part.rpartition("=")[::2] for item in values.texts(value) for part in item.split(",")]
    try:
        found = {values.text(name.strip()): values.number(above=0)(std) for name, std in pairs}
    except ValueError:
        found = {}
    if not found or len(found) < len(pairs):
        raise ValueError("Write VAR=STD once for each variable, with STD above 0, such as temp=0.5 salt=0.1.")
    return found


@dataclass(frozen=True)
class Start:
    seed: int | None = option(None, values.integer(0), "N", "Seed of the noise. Default: a fresh one.", _BOTH)
    grid: str | tuple[str, ...] | None = _as_in_analyze("grid")
    conventions: str | None = _as_in_analyze("conventions")


@dataclass(frozen=True)
class Perturbation(Start):
    members: int | None = _as_in_analyze("members", _PERTURB)
    std: Mapping[str, float] | None = option(
        None, _deviations, "VAR=STD...", "What to perturb, and its spread in its own units.", _PERTURB
    )
    length: float | None = option(
        None,
        values.horizontal_distance,
        "L",
        "The correlation is exp(-d^2 / (2 L^2)). Km on the sphere, else the grid's unit.",
        _PERTURB,
    )
    vertical_length: float | str | None = option(
        None,
        values.vertical_distance,
        "L",
        "The same in the vertical, as '100 m', '150 hPa' or '0.4 lnp'. Default: one noise for all levels.",
        _PERTURB,
    )
    bounds: Mapping[str, tuple[float | None, float | None]] | None = option(
        None, values.bounds, "VAR=LOW:HIGH...", "Clip a perturbed variable. An end may be empty.", _PERTURB
    )
    time: str | None = option(
        None, values.moment, "WHEN", "The date of the record to perturb. Default: the latest.", _PERTURB
    )
    out: str | None = _as_in_analyze("out", _PERTURB)
    overwrite: bool = _as_in_analyze("overwrite", _PERTURB)


@dataclass(frozen=True)
class Simulation(Start):
    truth: tuple[str, ...] = option(
        (), values.texts, "FILE...", "The state to observe, or its records in one file or many.", _SIMULATE
    )
    obs: tuple[str, ...] = _as_in_analyze("obs", _SIMULATE)
    error: tuple[str, ...] = _as_in_analyze("error", _SIMULATE)
    noise: bool = option(True, values.switch, "", "Add noise of each row's error, as by default.", _SIMULATE)
    time: str | None = option(
        None, values.moment, "WHEN", "The record for rows that have no time. Default: the latest.", _SIMULATE
    )
    station_limit: float | None = _as_in_analyze("station_limit", _SIMULATE)
    out: str | None = option(None, values.text, "FILE.csv", "The table to write.", _SIMULATE)
    overwrite: bool = option(False, values.switch, "", "Replace that table, if it exists.", _SIMULATE)
