"""The scaling command: make the runs or merge earlier ones, and write the study."""

import csv
import time
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from parsmenkf.commands.scaling.conclusions import extrapolate
from parsmenkf.commands.scaling.extrapolation import Run
from parsmenkf.commands.scaling.launch import launch, launcher_words
from parsmenkf.commands.scaling.table import agreement, cost_words, machines, tabulate
from parsmenkf.cycling.loop import first_of_each_kind
from parsmenkf.errors import InputError, RunError
from parsmenkf.formats import summary
from parsmenkf.formats.atomic import remove, replacing
from parsmenkf.formats.output import Output, claim_output
from parsmenkf.formats.paths import matches
from parsmenkf.listener import Listener
from parsmenkf.parallel.launcher import launched
from parsmenkf.parallel.machine import cores_on_host
from parsmenkf.parallel.team import Team
from parsmenkf.settings.job import Settings
from parsmenkf.settings.study import PROBLEM, Study
from parsmenkf.wording import command_line

TABLE, PREDICTION = "scaling.csv", "prediction.csv"


def run_study(flags: dict[str, Any], listener: Listener) -> tuple[Path, list[str]]:
    """Return the output folder, and what went wrong in runs that the study could do without."""
    study, runs, faults, sources = Study.from_flags(flags), list[Run](), list[str](), list[Path]()
    if study.merge:
        sources = _finished_studies(study.merge, listener)
        try:
            study, runs = _merged(study, sources, listener)
            tabulate(study, runs)  # finds a damaged run before anything is cleared
        except (KeyError, TypeError, ValueError) as cause:
            raise InputError(
                f"A {summary.NAME} to merge is damaged ({cause!r}). Run its study again."
            ) from None
    else:
        study = _planned(study)
    if study.job and not study.merge:
        from parsmenkf.commands.scaling.job import with_job

        study, sources = with_job(study, flags)
    place = Settings(out=study.out, overwrite=study.overwrite)
    with claim_output(Team(), "scaling", place, "scaling", sources) as output:
        folder = output.folder
        for table in (folder / TABLE, folder / PREDICTION):
            if table.exists() and table.resolve() in map(Path.resolve, sources):
                raise InputError(f"{table} is an input, and inputs are never modified. Give another --out.")
            if table.exists() and not study.overwrite:
                raise InputError(
                    f"{folder} already holds {table.name}. Give another --out, or add --overwrite."
                )
        if study.merge:
            _clear(output)
        else:
            runs, faults = _make_runs(study, output, listener)
        rows, prediction = tabulate(study, runs), extrapolate(study, runs)
        faults += [
            f"The result of {row['layout']} on {row['ranks']} ranks differs from the smallest run's by "
            f"{row['difference']:.1e}, where rounding stays below {agreement(study):g}. Try 'doctor' on "
            "those ranks."
            for row in rows
            if "disagrees" in row["note"]
        ]
        _write_csv(folder / TABLE, rows)
        if prediction["rows"]:
            _write_csv(folder / PREDICTION, prediction["rows"])
        contents = {
            "command": "scaling",
            "settings": {**asdict(study), "out": str(folder)},
            "seconds": {"total": time.perf_counter() - output.started},
            "machines": (hardware := machines(runs)),
            "cost": (cost := cost_words(study, runs)),
            "table": rows,
            "prediction": prediction,
            "faults": faults,
            "runs": runs,
        }
        summary.write_summary(folder, contents)
    lines = [*_readable(rows), *hardware, cost, *prediction["text"], f"The table is {folder / TABLE}"]
    listener.note("\n".join(lines))
    return folder, faults


def _planned(study: Study) -> Study:
    if launched()[0] > 1:
        example = command_line("scaling", "--ranks", "1,2,4", "--launcher", "srun -n {ranks}")
        raise InputError(
            "scaling starts its own runs, so start it as one process, and name the launcher with "
            f"--launcher, as in: {example}"
        )
    room = max(cores_on_host() // study.threads, 1)
    study = replace(study, ranks=study.ranks or tuple(2**power for power in range(room.bit_length())))
    launcher_words(study, study.ranks[-1])
    return study


def _make_runs(study: Study, output: Output, listener: Listener) -> tuple[list[Run], list[str]]:
    """A failed first run ends the study, and costs no earlier result. A later one is only left out."""
    runs: list[Run] = []
    faults, warned = [], set[str]()
    for ranks in study.ranks:
        for layout in study.layout:
            try:
                run = launch(study, layout, ranks, output.folder)
            except (InputError, RunError) as fault:
                if not runs:
                    raise
                faults.append(str(fault))
                listener.note(f"{layout} on {ranks}: failed")
                continue
            if not runs:
                _clear(output)
            for text in first_of_each_kind(run.get("warnings", ()), warned):
                listener.warn(f"The job says: {text}")
            runs.append(run)
            _write_csv(output.folder / TABLE, tabulate(study, runs))  # in case the study is killed
            listener.note(f"{layout} on {ranks}: {run['seconds']:.3g} s")
    return runs, faults


def _clear(output: Output) -> None:
    output.clear()
    for name in (TABLE, PREDICTION):
        remove(output.folder / name)


def _finished_studies(patterns: Sequence[str], listener: Listener) -> list[Path]:
    found = []
    for pattern in patterns:
        folders = [path for path in matches(pattern) if path.is_dir()]
        if not folders:
            raise InputError(
                f"--merge {pattern} names no folder. Give the output folders of scaling studies."
            )
        for folder in folders:
            if (folder / summary.NAME).exists():
                found.append(folder / summary.NAME)
            else:
                listener.warn(f"{folder} is left out, since it holds no finished study.")
    if not found:
        raise InputError(
            "None of the folders holds a finished study. Wait for the jobs, and read their logs."
        )
    return list(dict.fromkeys(found))


def _merged(study: Study, sources: Sequence[Path], listener: Listener) -> tuple[Study, list[Run]]:
    """Of two runs with one layout and number of ranks, the faster is kept."""
    problem: dict[str, Any] = {}
    runs: dict[tuple[str, int], Run] = {}
    for path in sources:
        stored = summary.read_summary(path.parent)
        if stored.get("command") != "scaling":
            raise InputError(f"{path.parent} does not hold a scaling study. Leave it out of --merge.")
        settings = {"job": None, "job_checksum": None, **stored["settings"]}  # release 1 timed no job
        problem.setdefault("job", settings["job"])
        for name in PROBLEM:
            if (value := settings[name]) != problem.setdefault(name, value):
                if name == "job_checksum":
                    raise InputError(
                        f"{path.parent} and {sources[0].parent} did not time the same job file, or it was "
                        "edited between them. Merge only studies of one problem."
                    )
                this, first = (f"no {name}" if v is None else f"{name} {v}" for v in (value, problem[name]))
                raise InputError(
                    f"{path.parent} has {this}, but {sources[0].parent} has {first}. "
                    "Merge only studies of one problem."
                )
        for fault in stored["faults"]:
            listener.warn(f"In {path.parent}: {fault}")
        for run in stored["runs"]:
            key = (run["layout"], run["ranks"])
            runs[key] = min(run, runs.get(key, run), key=lambda run: run["seconds"])
    layouts, ranks = (tuple(sorted(set(part))) for part in zip(*runs, strict=True))
    repeats = min(len(run["repeats"]) for run in runs.values())
    return replace(study, **problem, layout=layouts, ranks=ranks, repeats=repeats), list(runs.values())


def _write_csv(path: Path, rows: Sequence[Mapping[str, Any]]) -> None:
    with replacing(path) as temporary, temporary.open("w", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(rows[0])
        writer.writerows([f"{v:.6g}" if isinstance(v, float) else v for v in row.values()] for row in rows)


def _readable(rows: Sequence[Mapping[str, Any]]) -> list[str]:
    lines = ["layout   ranks   seconds  speed-up  efficiency  core-hours    MB sent  peak MB  difference"]
    for row in rows:
        times = f"{row['seconds']:9.3g} {row['speedup']:9.2f} {row['efficiency']:11.0%}"
        times += f" {row['core_hours_per_cycle']:11.3g}"
        sizes = f"{row['bytes_sent'] / 2**20:10.1f} {row['peak_rss_mb']:8.0f}"
        verdict = f"{row['difference']:11.0e}  {row['note']}".rstrip()
        lines.append(f"{row['layout']:8} {row['ranks']:5} {times} {sizes} {verdict}")
    if any(row["oversubscribed"] or "idle ranks" in row["note"] for row in rows):
        lines.append("Times with idle ranks or more ranks than cores mean little.")
    return lines
