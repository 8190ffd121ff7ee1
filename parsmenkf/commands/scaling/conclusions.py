"""A study's prediction for up to 4096 ranks, and the sentences that go with it."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

from parsmenkf.commands.scaling.extrapolation import Run, carried_seconds, count_messages, is_analysis
from parsmenkf.commands.scaling.prediction import RANKS, overtaking, predict, predicted_seconds
from parsmenkf.commands.scaling.rates import Rates
from parsmenkf.commands.scaling.table import (
    can_carry,
    core_hours,
    cores_of,
    has_formula,
    predicted_traffic,
    problem_of,
    traffic_source,
)
from parsmenkf.commands.scaling.workloads import grown
from parsmenkf.settings.study import Study
from parsmenkf.wording import counted

Rows = list[dict[str, Any]]
_SLOWEST_LATENCY = 5e-4  # seconds; ten times that of Ethernet
_BUSY = "So long a latency suggests that other work had the cores. Repeat the study on idle ones."
_UNCOVERED = (
    "There is no prediction for the serial filters, enkf-partial, the baseline solvers, your own global "
    "filter, a dry run or a weak study of a twin."
)


def extrapolate(study: Study, runs: Sequence[Run]) -> dict[str, Any]:
    """Return the prediction's rows and rates, if there can be one, and its sentences."""
    if not has_formula(study) and not any(can_carry(study, run) for run in runs):
        counts = any("traffic" in run for run in runs)
        return {"rows": [], "text": [_UNCOVERED if counts else "These runs are too old for a prediction."]}
    usable = [run for run in runs if not run["oversubscribed"] and (has_formula(study) or "traffic" in run)]
    sound = sorted(usable, key=lambda run: run["ranks"])
    if not (rated := [run for run in sound if run["rates"]]):
        return {"rows": [], "text": ["A prediction needs a run on 2 ranks or more, with a core for each."]}
    source = max(rated, key=lambda run: (run["hosts"] > 1, -run["ranks"]))
    rates = Rates(**source["rates"])
    rows, verdict, check = (_by_formula if has_formula(study) else _from_runs)(study, sound, rates)
    for row in rows:
        own = [run for run in sound if run["layout"] == row["layout"]] or sound
        cores = row["ranks"] * cores_of(study, own[-1]) / own[-1]["ranks"]
        sent, row["predicted_messages"] = predicted_traffic(study, runs, row["layout"], row["ranks"])
        row.setdefault("predicted_bytes_sent", sent)
        row["predicted_core_hours_per_cycle"] = core_hours(study, row["predicted_seconds"], cores)
    ahead = overtaking(rows) if len(rows) > len(RANKS) else None
    where = "between hosts" if source["hosts"] > 1 else "within one host, where a network would be slower"
    text = [
        f"Prediction, not a measurement: {verdict or _economy(study, rows, sound)}.",
        f"It rests on {rates.flops / 1e9:.3g} GFlop/s a rank, and on a latency of {rates.latency * 1e6:.3g} "
        f"microseconds and a bandwidth of {rates.bandwidth / 1e9:.3g} GB/s, measured {where}.",
        *[_BUSY] * (rates.latency > _SLOWEST_LATENCY),
        check,
        *([] if has_formula(study) else _traffic_check(study, runs)),
    ]
    return {"rows": rows, "text": text, "rates": asdict(rates), "rows_overtakes_at": ahead}


def _by_formula(study: Study, sound: Sequence[Run], rates: Rates) -> tuple[Rows, str, str]:
    rows = predict(study.filter, study.draws, lambda p: grown(study, p if study.mode == "weak" else 1), rates)
    ahead, twice = overtaking(rows), overtaking(rows, 2)
    verdict = f"rows does not stay ahead of columns up to {RANKS[-1]} ranks"
    if ahead:
        verdict = f"rows overtakes columns at {ahead} ranks" if ahead > 1 else "rows leads from 1 rank on"
        verdict += f", and is twice as fast from {twice} on" if twice else ""
    if study.mode == "strong":
        best = {name: _fastest(own)["ranks"] for name, own in _by_layout(rows).items()}
        columns = counted(best["columns"], "rank")
        verdict += f". Columns is at its fastest on {columns}, and rows on {best['rows']}"
    ratios = [run["seconds"] / sum(predicted_seconds(*problem_of(study, run), rates)) for run in sound]
    check = f"The measured runs took {min(ratios):.2g} to {max(ratios):.2g} times what it gives for them."
    return rows, verdict, check


def _from_runs(study: Study, sound: Sequence[Run], rates: Rates) -> tuple[Rows, str, str]:
    rows, largest, ratios = [], set[int](), []
    for layout, own in _by_layout(sound).items():
        if own[-1]["ranks"] == 1:
            continue
        largest.add(own[-1]["ranks"])
        for run in own[:-1]:
            ratios.append(run["seconds"] / sum(carried_seconds(study, own, run["ranks"], rates).values()))
        for ranks in RANKS:
            seconds: defaultdict[str, float] = defaultdict(float)
            for phase, value in carried_seconds(study, own, ranks, rates).items():
                group = "analysis" if is_analysis(phase) else phase.partition("_")[0]
                seconds[f"predicted_seconds_{group}"] += value
            rows.append(
                {"layout": layout, "ranks": ranks, "predicted_seconds": sum(seconds.values()), **seconds}
            )
    check = f"It starts from the phases measured on {' or '.join(map(str, sorted(largest)))} ranks"
    check += ", and knows no limit of the file system." if study.job else "."
    if ratios:
        check += f" Smaller runs, to which it is fitted, took {_span(ratios)} times as long."
    return rows, "", check


def _span(ratios: Sequence[float]) -> str:
    return " to ".join(dict.fromkeys(f"{ratio:.2f}" for ratio in (min(ratios), max(ratios))))


def _economy(study: Study, rows: Rows, runs: Sequence[Run]) -> str:
    """Say how many ranks are worth asking for. Where a time was measured, that counts."""
    layouts, parts, run = _by_layout(rows), [], runs[-1]
    measured = {(each["layout"], each["ranks"]): each["seconds"] for each in runs}
    for layout, own in layouts.items():
        times = [measured.get((layout, row["ranks"]), row["predicted_seconds"]) for row in own]
        cost = [t * (1 if study.mode == "weak" else row["ranks"]) for t, row in zip(times, own, strict=True)]
        last = next((k for k, each in enumerate(cost) if each > 2 * cost[0]), 0) - 1
        worth, seconds = own[last], times[last]
        hours = worth["predicted_core_hours_per_cycle"] * seconds / worth["predicted_seconds"]
        part = f"with {layout} " * (len(layouts) > 1) + (
            f"the efficiency stays at 50% or more up to {counted(worth['ranks'], 'rank')}, for "
            f"{seconds:.3g} s and {hours:.3g} core-hours a cycle"
        )
        if study.mode == "strong":
            part += f", and the least time is {min(times):.3g} s, on {own[times.index(min(times))]['ranks']}"
        parts.append(part)
    verdict = "; ".join(parts)
    if study.cycles:
        most = -(-run.get("forecasts", run["members"]) // run.get("parallel", 1))
        verdict += f". The forecasts gain nothing from more than {counted(most, 'rank')}"
    return verdict


def _traffic_check(study: Study, runs: Sequence[Run]) -> list[str]:
    """Compare the counts of the runs that the prediction did not learn from."""
    ratios = []
    for run in runs:
        source = traffic_source(study, runs, run["layout"])
        if source and "traffic" in run and run["ranks"] > source["ranks"]:
            sent, messages = predicted_traffic(study, runs, run["layout"], run["ranks"])
            assert sent and messages
            ratios.append((run["bytes_sent"] / sent, count_messages(run["traffic"], run["ranks"]) / messages))
    if not ratios:
        return []
    sizes, counts = map(_span, zip(*ratios, strict=True))
    return [f"The larger runs sent {sizes} times its bytes, and {counts} times its messages."]


def _by_layout(rows: Sequence[Any]) -> dict[str, list[Any]]:
    return {name: [r for r in rows if r["layout"] == name] for name in sorted({r["layout"] for r in rows})}


def _fastest(rows: Rows) -> dict[str, Any]:
    return min(rows, key=lambda row: row["predicted_seconds"])
