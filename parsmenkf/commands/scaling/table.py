"""From a study's runs to its table and its conclusions."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from parsmenkf.commands.scaling.prediction import (
    RANKS,
    overtaking,
    predict,
    predicted_bytes,
    predicted_seconds,
)
from parsmenkf.commands.scaling.rates import Rates
from parsmenkf.commands.scaling.workloads import Sizes, grown
from parsmenkf.settings.method import Method
from parsmenkf.settings.study import Study
from parsmenkf.wording import counted

Run = Mapping[str, Any]  # as measure.timed_run returns it
AGREEMENT = 1e-8  # a larger difference from the smallest run is more than rounding


def tabulate(study: Study, runs: Sequence[Run]) -> list[dict[str, Any]]:
    """Times are compared within a layout. Results are compared across both, which give one analysis."""
    runs = sorted(runs, key=lambda run: (run["layout"], run["ranks"]))
    reference = np.array(min(runs, key=lambda run: run["ranks"])["fingerprint"], float)
    rows = []
    for run in runs:
        base = next(other for other in runs if other["layout"] == run["layout"])
        more = run["ranks"] / base["ranks"]
        speedup = base["seconds"] / run["seconds"] * (more if study.mode == "weak" else 1)
        difference = float(
            np.abs(np.array(run["fingerprint"], float) - reference).max() / np.abs(reference).max()
        )
        idle = max(run["ranks"] - run["members"], 0)
        marks = {
            "more ranks than cores": run["oversubscribed"],
            "idle ranks": idle,
            "disagrees": not difference <= AGREEMENT,
        }
        rows.append(
            {
                "mode": study.mode,
                **{key: run[key] for key in ("layout", "ranks", "hosts", "state", "observations", "members")},
                "seconds": run["seconds"],
                "seconds_min": min(run["repeats"]),
                "seconds_max": max(run["repeats"]),
                **{f"seconds_{phase}": seconds for phase, seconds in run["phases"].items()},
                "seconds_other": max(run["seconds"] - sum(run["phases"].values()), 0.0),
                "bytes_sent": run["bytes_sent"],
                "predicted_bytes_sent": predicted_bytes(*_problem(study, run)) if _modelled(study) else None,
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


def extrapolate(study: Study, runs: Sequence[Run]) -> dict[str, Any]:
    """Return the prediction's rows and rates, if there can be one, and the sentences that go with it."""
    if not _modelled(study):
        return {"rows": [], "text": ["There is a prediction only for one analysis by a global filter."]}
    sound = [run for run in runs if run["rates"]]
    if not sound:
        return {"rows": [], "text": ["A prediction needs a run on 2 ranks or more, with a core for each."]}
    source = max(sound, key=lambda run: (run["hosts"] > 1, -run["ranks"]))
    rates = Rates(**source["rates"])
    rows = predict(study.filter, study.draws, lambda p: grown(study, p if study.mode == "weak" else 1), rates)
    ahead, twice = overtaking(rows), overtaking(rows, 2)
    verdict = f"rows does not stay ahead of columns up to {RANKS[-1]} ranks"
    if ahead:
        verdict = f"rows overtakes columns at {ahead} ranks" if ahead > 1 else "rows leads from 1 rank on"
        verdict += f", and is twice as fast from {twice} on" if twice else ""
    best = {
        layout: min(
            (row for row in rows if row["layout"] == layout), key=lambda row: row["predicted_seconds"]
        )
        for layout in ("columns", "rows")
    }
    if study.mode == "strong":
        columns = counted(best["columns"]["ranks"], "rank")
        verdict += f". Columns is at its fastest on {columns}, and rows on {best['rows']['ranks']}"
    where = "between hosts" if source["hosts"] > 1 else "within one host, where a network would be slower"
    text = [
        f"Prediction, not a measurement: {verdict}.",
        f"It rests on {rates.flops / 1e9:.3g} GFlop/s a rank, and on a latency of {rates.latency * 1e6:.3g} "
        f"microseconds and a bandwidth of {rates.bandwidth / 1e9:.3g} GB/s, measured {where}.",
    ]
    ratios = [
        run["seconds"] / sum(predicted_seconds(*_problem(study, run), rates))
        for run in runs
        if not run["oversubscribed"]
    ]
    text.append(
        f"The measured runs took {min(ratios):.2g} to {max(ratios):.2g} times what it gives for them."
    )
    return {"rows": rows, "text": text, "rates": asdict(rates), "rows_overtakes_at": ahead}


def _modelled(study: Study) -> bool:
    return study.twin is None and "rows" in Method(study.filter).algorithm.layouts


def _problem(study: Study, run: Run) -> tuple[Method, Sizes, int]:
    method = Method(study.filter, layout=run["layout"], draws=study.draws)
    return method, Sizes(run["state"], run["observations"], run["members"]), run["ranks"]
