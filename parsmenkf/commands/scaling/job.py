"""The user's own job as a workload: `run` if it has a [model], and else `analyze`."""

import math
import zlib
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from parsmenkf.commands.analyze import plan_analysis, run_analyze
from parsmenkf.commands.run.checks import input_files
from parsmenkf.commands.run.command import run_cycling
from parsmenkf.commands.run.plan import make_plan
from parsmenkf.commands.scaling.halos import surveying_halos
from parsmenkf.commands.scaling.workloads import Sizes, Stopwatch, Timing, Workload
from parsmenkf.errors import InputError
from parsmenkf.formats import netcdf, reanalysis
from parsmenkf.formats.atomic import remove
from parsmenkf.formats.history import read_history
from parsmenkf.formats.jobfile import read_job, read_toml
from parsmenkf.formats.summary import read_summary
from parsmenkf.listener import Listener
from parsmenkf.parallel.counting import CountingTeam
from parsmenkf.parallel.team import Team
from parsmenkf.settings.job import Settings
from parsmenkf.settings.study import JOB_CYCLES, Study

_UNTIMED = ("total", "startup")  # of a summary's seconds


def with_job(study: Study, given: Mapping[str, Any]) -> tuple[Study, list[Path]]:
    """Check the job, and return the study with its defaults, and the paths that no result may replace."""
    path = Path(study.job or "").absolute()
    if "model" in read_toml(path, "job file"):
        plan = make_plan(Team(), path, _own_flags(False), Listener())
        settings, inputs = plan.settings, input_files(plan)
        cycles = study.cycles or min(JOB_CYCLES, settings.cycles or 0)
        study = replace(study, cycles=cycles, repeats=given.get("repeats", 1))
    elif study.cycles:
        raise InputError(f"--cycles does nothing for {study.job}, which has no [model]. Leave it out.")
    else:
        settings, _, _, inputs = plan_analysis(path, _own_flags(True), Listener())
    if settings.out is not None:
        if study.out is not None and Path(study.out).resolve() == Path(settings.out).resolve():
            raise InputError(f"{study.out} is the job's own output folder. Give the study another --out.")
        inputs = [*inputs, Path(settings.out)]
    for layout in study.layout:
        replace(settings, layout=layout)
    described = {name: getattr(settings, name) for name in ("filter", "radius", "draws")}
    checksum, layouts = f"{zlib.crc32(path.read_bytes()):08x}", study.layout or (settings.layout,)
    return replace(study, **described, job=str(path), job_checksum=checksum, layout=layouts), inputs


def _own_flags(once: bool) -> dict[str, Any]:
    """What a study puts in place of the job's keys, beside the output folder."""
    return {"overwrite": False} | ({} if once else {"resume": False, "walltime": None})


class _Cycles(Listener):
    """Times the cycles after the `skipped` ones, and keeps the warnings."""

    def __init__(self, watch: Stopwatch, skipped: int) -> None:
        self._watch, self._skipped, self.warnings = watch, skipped, list[str]()

    def warn(self, text: str) -> None:
        self.warnings.append(text)

    def progress(self, done: int, total: int, detail: str = "") -> None:
        if done == self._skipped:
            self._watch.start()
        elif done == total:
            self._watch.stop()


class OwnJob(Workload):
    """It writes into `folder`, and removes that after each pass. Times and counts are for one cycle."""

    def __init__(self, team: Team, study: Study, layout: str, folder: Path) -> None:
        self._team, self._path, self._folder = CountingTeam(team), Path(study.job or ""), folder
        self._cycles, keys = study.cycles or 0, None
        with team.together():
            if team.is_root:
                keys = read_job(self._path, "run" if self._cycles else "analyze").keys
        own: Mapping[str, Any] = team.broadcast(keys)
        self._flags = _own_flags(not self._cycles)
        self._flags |= {"out": str(folder), "layout": layout, "seed": own.get("seed", 0)}
        self.settings = Settings(**{**own, **self._flags})
        # A model's own start and compilation fall into the first cycle, so time those after it if it can.
        self._skipped = int(self._cycles < (self.settings.cycles or 0))
        self.facts = {"parallel": self.settings.parallel, "planned_cycles": self.settings.cycles}

    def warm_up(self) -> dict[str, Any]:
        """One cycle will do if it has observations. Only such a one compiles all that an analysis needs."""
        for cycles in sorted({1, self._cycles + self._skipped}) if self._cycles else [0]:
            with surveying_halos(self.settings.radius is not None) as halos:
                found = self._pass(cycles, 0)[1]
            if found["observations"]:
                break
        if halos:  # of one analysis
            halos["copies"] = [copies / found["analyses"] for copies in halos["copies"]]
            halos["sets"] = halos["sets"][: len(halos["sets"]) // found["analyses"]]
        # Ratios, so that variables of all units weigh alike.
        pairs = [(before, after) for before, after in found["pairs"] if before]
        prints = {"fingerprint": [1.0, *(after / before for before, after in pairs)]}
        return prints | {"forecast_print": [before for before, _ in pairs], "halos": halos}

    def run(self) -> Timing:
        timing, found = self._pass(self._cycles + self._skipped, self._skipped)
        if not found["observations"]:
            where, remedy = " in the cycles that were timed", "Give more --cycles, or run"
            raise InputError(
                f"{self._path} used no observation{where * bool(self._cycles)}, so its times would say "
                f"nothing of an analysis. {remedy if self._cycles else 'Run'} the job to see why."
            )
        self.sizes = Sizes(found["state"], found["observations"], found["members"])
        self.facts |= {name: found[name] for name in ("warnings", "static", "chunks")}
        self.facts["forecasts"] = found["members"] + bool(self.settings.truth)
        return timing

    def _pass(self, cycles: int, skipped: int) -> tuple[Timing, dict[str, Any]]:
        team, watch, found = self._team, Stopwatch(self._team), None
        listener = _Cycles(watch, skipped)
        if self._cycles:
            run_cycling(team, self._path, self._flags | {"cycles": cycles}, listener)
        else:
            watch.start()
            run_analyze(team, self._path, self._flags, listener)
            watch.stop()
        with team.together():
            if team.is_root:
                found = _findings(self._folder, skipped) | {"warnings": listener.warnings}
                remove(self._folder)
        shared: dict[str, Any] = team.broadcast(found)
        return watch.timing(shared["phases"], cycles - skipped if self._cycles else 1), shared


def _findings(folder: Path, skipped: int) -> dict[str, Any]:
    """Return a finished job's sizes and phases for one cycle, and pairs of figures before and after."""
    summary = read_summary(folder)
    variables, seconds = summary["variables"].values(), summary["seconds"]
    pairs = [(facts["prior_spread"], facts.get("spread") or 0.0) for facts in variables]
    if summary["command"] == "run":
        series = {name: values[skipped:] for name, values in read_history(folder).series.items()}
        timed = [name for name in series if name.startswith("seconds_")]
        seconds = {name.removeprefix("seconds_"): float(np.nan_to_num(series[name]).mean()) for name in timed}
        used = int(np.ceil(series["observations_used"].mean()))
        analyses = max(int(np.count_nonzero(series["observations_used"])), 1)
        fit = np.nan_to_num([series["innovation_rms"][-1], series["residual_rms"][-1]]).tolist()
    else:
        used, analyses = summary["observations"]["assimilated"], 1
        fit = [summary["departure_rms"][when] or 0.0 for when in ("prior", "posterior")]
    # A name with an underscore is a part of its prefix.
    parts = [name for name in seconds if not any(other.startswith(f"{name}_") for other in seconds)]
    return {
        "state": sum(facts["cells"] - facts["missing"] for facts in variables),
        "observations": used,
        "analyses": analyses,
        "members": summary["members"],
        "static": summary.get("static_members", 0),
        "chunks": [_chunks(path) for path in sorted(folder.glob(f"{reanalysis.NAME}/*/*.nc"))[-2:]],
        "phases": {name.removeprefix("files_"): seconds[name] for name in parts if name not in _UNTIMED},
        "pairs": [*pairs, fit],
    }


def _chunks(path: Path) -> int:
    with netcdf.open_dataset(path) as dataset:
        deflated = [own for own in dataset.variables.values() if own.filters()["zlib"]]
        return sum(
            math.prod(np.ceil(np.divide(own.shape, own.chunking())).astype(int).tolist()) for own in deflated
        )
