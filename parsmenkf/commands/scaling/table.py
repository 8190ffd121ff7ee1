"""From a study's runs to its table."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from parsmenkf.commands.scaling.extrapolation import (
    Run,
    carried_traffic,
    count_bytes,
    count_messages,
    phases_of,
)
from parsmenkf.commands.scaling.prediction import predicted_bytes
from parsmenkf.commands.scaling.workloads import Sizes
from parsmenkf.settings.method import Method
from parsmenkf.settings.study import Study
from parsmenkf.wording import counted


def agreement(study: Study) -> float:
    """Return the difference from the smallest run that is more than rounding. Files may be of float32."""
    return 1e-5 if study.job else 1e-8


def tabulate(study: Study, runs: Sequence[Run]) -> list[dict[str, Any]]:
    """Times are compared within a layout. Results are compared across both, which give one analysis."""
    runs = sorted(runs, key=lambda run: (run["layout"], run["ranks"]))
    smallest = min(runs, key=lambda run: run["ranks"])
    reference = np.array(smallest["fingerprint"], float)
    phases = [*dict.fromkeys(phase for run in runs for phase in run["phases"]), "other"]
    rows = []
    for run in runs:
        base = next(other for other in runs if other["layout"] == run["layout"])
        more = run["ranks"] / base["ranks"]
        speedup = base["seconds"] / run["seconds"] * (more if study.mode == "weak" else 1)
        difference = float(
            np.abs(np.array(run["fingerprint"], float) - reference).max() / np.abs(reference).max()
        )
        # A model need not repeat itself, and then its analyses cannot.
        alike = not (study.job and study.cycles) or np.allclose(
            run["forecast_print"], smallest["forecast_print"], agreement(study) / 100, 0
        )
        idle = max(run["ranks"] - run.get("forecasts", run["members"]), 0)
        # These give ranks with no member a share of the analysis, so a job may well want them.
        shared = study.job and (run["layout"] == "rows" or run["family"] == "local")
        marks = {
            "more ranks than cores": run["oversubscribed"],
            "idle ranks": idle and not shared,
            "disagrees": alike and not difference <= agreement(study),
            "other forecasts": not alike,
        }
        bytes_sent, messages = predicted_traffic(study, runs, run["layout"], run["ranks"])
        rows.append(
            {
                "mode": study.mode,
                **{key: run[key] for key in ("layout", "ranks", "hosts", "state", "observations", "members")},
                "seconds": run["seconds"],
                "seconds_min": min(run["repeats"]),
                "seconds_max": max(run["repeats"]),
                **{f"seconds_{phase}": phases_of(run).get(phase, 0.0) for phase in phases},
                "core_hours_per_cycle": core_hours(study, run["seconds"], cores_of(study, run)),
                "bytes_sent": run["bytes_sent"],
                "predicted_bytes_sent": (
                    predicted_bytes(*problem_of(study, run)) if has_formula(study) else bytes_sent
                ),
                "messages": count_messages(run["traffic"], run["ranks"]) if "traffic" in run else None,
                "predicted_messages": messages,
                "peak_rss_mb": run["peak_rss_mb"],
                "speedup": speedup,
                "efficiency": speedup / more,
                "difference": difference,
                "idle_ranks": idle,
                "oversubscribed": run["oversubscribed"],
                "note": "; ".join(mark for mark, earned in marks.items() if earned),
            }
        )
    return rows


def can_carry(study: Study, run: Run) -> bool:
    """Tell whether we know how a run's work and messages change with the ranks."""
    return bool(run.get("family")) and not (study.twin and study.mode == "weak")


def traffic_source(study: Study, runs: Sequence[Run], layout: str) -> Run | None:
    """Return the smallest run that sent any messages, so that all larger ones put the laws to the test."""
    own = [run for run in runs if run["layout"] == layout and run["ranks"] > 1 and can_carry(study, run)]
    return min(own, key=lambda run: run["ranks"], default=None)


def predicted_traffic(
    study: Study, runs: Sequence[Run], layout: str, ranks: int
) -> tuple[int, int] | tuple[None, None]:
    """Return the bytes and the messages."""
    if (source := traffic_source(study, runs, layout)) is None:
        return None, None
    traffic = carried_traffic(study, source, ranks)
    return count_bytes(traffic), count_messages(traffic, ranks)


def cores_of(study: Study, run: Run) -> int:
    return int(run.get("cores", run["ranks"] * study.threads))


def core_hours(study: Study, seconds: float, cores: float) -> float:
    """Return those of a cycle. One analysis counts as one, and only a twin's seconds are of several."""
    return seconds * cores / 3600 / ((study.cycles or 1) if study.twin else 1)


def cost_words(study: Study, runs: Sequence[Run]) -> str:
    """Say what the fastest run costs, of those that had a core for each rank."""
    sound = [run for run in runs if not run["oversubscribed"]]
    if not sound:
        return "No run had a core for each rank, so none tells what a cycle costs."
    run = min(sound, key=lambda run: run["seconds"] / (run["ranks"] if study.mode == "weak" else 1))
    cores = cores_of(study, run)
    hours, planned = core_hours(study, run["seconds"], cores), run.get("planned_cycles") or 0
    whole = f" The job's {planned:,} cycles would take {hours * planned:.3g}." * (planned > 1)
    return (
        f"Measured: {hours:.3g} core-hours a cycle{' (one analysis)' * (not study.cycles)}, in "
        f"{hours * 3600 / cores:.3g} s on {counted(cores, 'core')}.{whole}"
    )


def machines(runs: Sequence[Run]) -> list[str]:
    """Return a sentence for each kind of machine that was used."""
    found = [run["machine"] for run in runs if "machine" in run]
    return sorted({f"Processor: {m['processor']}. MPI: {m['mpi']}. BLAS: {m['blas']}." for m in found})


def has_formula(study: Study) -> bool:
    """Tell whether this is one analysis in memory by a global filter."""
    return not (study.twin or study.job) and "rows" in Method(study.filter).algorithm.layouts


def problem_of(study: Study, run: Run) -> tuple[Method, Sizes, int]:
    method = Method(study.filter, layout=run["layout"], draws=study.draws)
    return method, Sizes(run["state"], run["observations"], run["members"]), run["ranks"]
