"""The settings of the command scaling."""

import shlex
from dataclasses import dataclass, replace
from typing import Any

from parsmenkf.errors import InputError
from parsmenkf.settings import values
from parsmenkf.settings.filters import FILTER_HELP, filter_name, find_filter
from parsmenkf.settings.job import Settings
from parsmenkf.settings.option import flag, option, options_of
from parsmenkf.settings.presets import PRESETS

MEASURE = "scaling-run"  # the private command that a study's launcher starts
# Studies that agree in these can be merged.
PROBLEM = (
    "mode",
    "twin",
    "job_checksum",
    "state",
    "observations",
    "members",
    "cycles",
    "filter",
    "radius",
    "draws",
    "threads",
)
_SIZES = {"state": 200_000, "observations": 100_000, "members": 64}
_TIMEOUT = 1800.0
_TWIN_CYCLES, JOB_CYCLES = 10, 3


def _option(default: Any, parser: values.Parser, metavar: str, help: str) -> Any:
    return option(default, parser, metavar, help, ("scaling",))


def _rank_counts(value: Any) -> tuple[int, ...]:
    try:
        return tuple(sorted({values.integer(1)(word) for word in values.names(value)}))
    except ValueError:
        raise ValueError("Give positive whole numbers, each once, such as 1,2,4.") from None


def _layouts(value: Any) -> tuple[str, ...]:
    return tuple(map(values.choice("columns", "rows"), values.names(value)))


def _launcher(value: Any) -> str:
    try:
        words = shlex.split(values.text(value))
    except ValueError:
        words = []
    if not any("{ranks}" in word for word in words):
        raise ValueError("It must be a command with {ranks} in it and closed quotes, as 'srun -n {ranks}'.")
    return str(value)


@dataclass(frozen=True)
class Study:
    job: str | None = _option(
        None, values.text, "JOB.toml", "Time this job of your own: run if it has a [model], and else analyze."
    )
    mode: str = _option(
        "strong",
        values.choice("strong", "weak"),
        "NAME",
        "strong keeps the problem. weak multiplies its state and observations, or a twin's members, by the "
        "ranks.",
    )
    ranks: tuple[int, ...] = _option(
        (), _rank_counts, "1,2,4", "The numbers of ranks. Default: the powers of two up to this host's cores."
    )
    layout: tuple[str, ...] = _option(
        (), _layouts, "A,B", "columns, rows or both. Default: each that the filter has, or a job's own."
    )
    repeats: int = _option(
        3, values.integer(1), "K", "Timings in each run, after a warm-up. A cycling job has 1 unless told."
    )
    state: int | None = _option(None, values.integer(1), "N", f"State values. Default: {_SIZES['state']}.")
    observations: int | None = _option(
        None, values.integer(1), "M", f"Observations. Default: {_SIZES['observations']}."
    )
    members: int | None = _option(
        None, values.integer(2), "N", f"Ensemble size. Default: {_SIZES['members']}, or a twin's own."
    )
    twin: str | None = _option(
        None, values.choice(*PRESETS), "PRESET", "Time this whole twin experiment, and not one analysis."
    )
    cycles: int | None = _option(
        None,
        values.integer(1),
        "N",
        f"The cycles to time. Default: {_TWIN_CYCLES} of a twin, or {JOB_CYCLES} of a job.",
    )
    filter: str = _option("enkf", filter_name, "NAME", FILTER_HELP)
    radius: float | None = _option(None, values.number(above=0), "R", "Localization, in grid cells.")
    draws: str = _option(
        "observations",
        values.choice("observations", "ensemble"),
        "NAME",
        "What enkf perturbs: observations, or with the rows layout ensemble.",
    )
    threads: int = _option(1, values.integer(1), "K", "Threads for each rank.")
    launcher: str | None = _option(
        None, _launcher, "COMMAND", "What starts a run, as 'srun -n {ranks}'. Default: 'mpirun -n {ranks}'."
    )
    timeout: float | None = _option(None, values.duration, "TIME", "The limit for each run. Default: 30m.")
    merge: tuple[str, ...] = _option(
        (), values.texts, "DIR...", "Run nothing, and join the studies in these folders. Quoted globs work."
    )
    out: str | None = _option(None, values.text, "DIR", "The output folder. Default: a new one under runs/.")
    overwrite: bool = _option(False, values.switch, "", "Replace the results that the output folder holds.")
    job_checksum: str | None = None  # of the job file, by which merged studies are known to be of one job

    @classmethod
    def from_flags(cls, flags: dict[str, Any]) -> "Study":
        """Refuse what would do nothing, and fill in the defaults that depend on other settings."""
        if "merge" in flags:
            _refuse(flags, set(options_of(Study)) - {"merge", "out", "overwrite"}, "with --merge")
            return cls(**flags)
        if "job" in flags:
            idle = {"twin", "state", "observations", "members", "filter", "radius", "draws"}
            _refuse(flags, idle, "with --job, whose file describes the work")
            if flags.get("mode") == "weak":
                raise InputError(
                    "--mode weak does nothing with --job, whose files cannot grow. Leave it out."
                )
            return replace(cls(timeout=_TIMEOUT), **flags)
        if "twin" in flags:
            _refuse(flags, {"state", "observations"}, "with --twin, whose preset sets it")
        else:
            _refuse(flags, {"cycles"}, "without --twin or --job")
        layouts = find_filter(flags.get("filter", cls.filter)).layouts or ("columns",)
        defaults: dict[str, Any] = {"cycles": _TWIN_CYCLES} if "twin" in flags else dict(_SIZES)
        defaults |= {
            "layout": ("rows",) if flags.get("draws") == "ensemble" else layouts,
            "timeout": _TIMEOUT,
        }
        study = cls(**(defaults | flags))
        for layout in study.layout:
            Settings(**study.method(layout))
        return study

    def method(self, layout: str) -> dict[str, Any]:
        return {"filter": self.filter, "radius": self.radius, "draws": self.draws, "layout": layout}


def _refuse(flags: dict[str, Any], idle: set[str], when: str) -> None:
    for name in flags:
        if name in idle:
            raise InputError(f"{flag(name)} does nothing {when}. Leave it out.")
