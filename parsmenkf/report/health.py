"""Plain sentences on a filter's health, each with what to try."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from parsmenkf.formats.history import History
from parsmenkf.kernels.arrays import Array
from parsmenkf.report.page import Finding, number
from parsmenkf.settings.filters import FILTERS
from parsmenkf.wording import counted

TOLERANCE = 1.5  # a ratio that should be 1 passes if it is within this factor
FEWEST = 10  # observations that can tell anything
# Of the free run's error, by whether the job is a twin. Much of a real model's state is out of sight.
_TRACKING = {True: 0.5, False: 0.8}
_NORMAL_POINT = 3.09  # chance passes it once in a thousand times


def judged_cycles(history: History) -> slice:
    """Return the scored cycles, or all while the job has not reached those."""
    return slice(history.unscored if history.cycles > history.unscored else 0, history.cycles)


def mean(values: Array) -> float:
    defined = values[~np.isnan(values)]
    return float(defined.mean()) if len(defined) else math.nan


def accepted_ratios(count: float) -> tuple[float, float]:
    """Return the range of a healthy mean of so many squared normals: Wilson and Hilferty's chi-square."""
    variance = 2 / (9 * count)
    low, high = ((1 - variance + sign * _NORMAL_POINT * math.sqrt(variance)) ** 3 for sign in (-1, 1))
    return min(max(low, 0), 1 / TOLERANCE), max(high, TOLERANCE)


def more_spread(settings: Mapping[str, Any]) -> str:
    if settings.get("static"):
        return "Try a larger --static-weight."
    relax = "more --rtpp" if settings.get("rtpp") else "--rtps 0.5"
    inflate = relax if isinstance(settings.get("inflation"), str) else "a larger or adaptive --inflation"
    algorithm = FILTERS.get(settings.get("filter", ""))  # a user's own is not loaded for a report
    if algorithm and not algorithm.takes_radius:
        return f"Try {inflate}, more members, or the local filter {algorithm.local_form} with a --radius."
    return f"Try {inflate}, more members, or a {'shorter ' * bool(settings.get('radius'))}--radius."


def less_spread(settings: Mapping[str, Any]) -> str:
    if settings.get("static"):
        return "Try a smaller --static-weight."
    inflation = settings.get("inflation", 1)
    causes = ["--inflation"] * (not isinstance(inflation, str) and inflation > 1)
    causes += [
        f"--{name.replace('_', '-')}" for name in ("rtps", "rtpp", "model_noise") if settings.get(name)
    ]
    return f"Try less {' or '.join(causes)}." if causes else "Try smaller perturbations of the members."


def innovation_finding(ratio: float, count: int, settings: Mapping[str, Any], of: str = "") -> Finding:
    """Judge the mean of innovation^2 / (spread^2 + error^2) over `count` observations."""
    times = f"{ratio:.2f}" if 0.1 <= ratio < 10 else number(ratio)
    fact = f"The squared innovations{of} are {times} times what the spread and the observation errors predict"
    if count < FEWEST:
        return Finding("note", f"{fact}, but {counted(count, 'observation')} cannot judge the spread.")
    low, high = accepted_ratios(count)
    if ratio > high:
        return Finding(
            "poor",
            f"{fact}: the ensemble is under-dispersed or biased, or the stated errors are too small. "
            f"Check the observations' units and errors first. {more_spread(settings)}",
        )
    if ratio < low:
        return Finding(
            "poor",
            f"{fact}: the ensemble is over-dispersed, or the stated errors are too large. "
            f"{less_spread(settings)}",
        )
    return Finding("good", f"{fact}, which is consistent.")


def cycling_findings(history: History) -> list[Finding]:
    series = {name: values[judged_cycles(history)] for name, values in history.series.items()}
    twin = history.command == "twin"
    findings = []
    if "rmse_analysis" in series and not np.isnan(series["rmse_analysis"]).all():
        findings = _skill(series, _TRACKING[twin])
        if not history.settings.get("static"):  # the members' spread is then only a part of the covariance
            findings.append(_dispersion(series, history.settings))
    used = np.nan_to_num(series["observations_used"])
    if not used.any():
        remedy = "Check their times and positions with the command 'analyze --job JOB.toml --dry-run'."
        return [*findings, Finding("poor", f"No observation was used. {'' if twin else remedy}".strip())]
    ratios, counts = series["innovation_ratio"][used > 0], used[used > 0]
    ratio = float(np.average(ratios, weights=counts))
    finding = innovation_finding(ratio, int(counts.sum()), history.settings)
    if twin and finding.grade == "poor":  # its errors are right, so the truth has given the remedy
        finding = Finding("note", f"{finding.text.partition(':')[0]}; 1 is ideal.")
    findings.append(finding)
    late = slice(-max(len(ratios) // 5, 1), None)
    lately = float(np.average(ratios[late], weights=counts[late]))
    if len(ratios) >= 10 and lately > max(3 * np.median(ratios), 2 * accepted_ratios(counts[late].sum())[1]):
        text = f"In the latest fifth of these cycles that ratio is {number(lately)}: the filter is diverging."
        findings.append(Finding("poor", f"{text} {more_spread(history.settings)}"))
    if failed := int(np.nansum(series.get("failed_forecasts", 0))):
        lost = f"{series['members'][-1]:.0f} members are left. summary.json names any that were dropped"
        findings.append(Finding("poor", f"{counted(failed, 'forecast')} failed, and {lost}."))
    if not used.all():
        findings.append(Finding("note", f"{counted(int((used == 0).sum()), 'cycle')} used no observation."))
    return findings


def _skill(series: Mapping[str, Array], tracking: float) -> list[Finding]:
    analysis, forecast, free = (mean(series[f"rmse_{name}"]) for name in ("analysis", "forecast", "free"))
    fact = f"The analysis error is {number(analysis)}, against {number(free)} without observations"
    if np.isnan(series["rmse_free"][~np.isnan(series["rmse_analysis"])]).any():
        text = f"The analysis error is {number(analysis)}. The free run was lost, so it is no yardstick."
        findings = [Finding("note", text)]
    elif analysis <= tracking * free:
        gain = f": {number(free / analysis, 2)} times smaller" if analysis else ""
        findings = [Finding("good", f"The filter tracks the truth. {fact}{gain}.")]
    else:
        verdict = "gains little" if analysis < free else "does no better than a free run"
        findings = [Finding("poor", f"The filter {verdict}. {fact}.")]
    if analysis > 1.02 * forecast:
        text = f"The analyses are worse than their forecasts, whose error is {number(forecast)}."
        findings.append(Finding("poor", f"{text} Sampling noise does that: try more members, or localize."))
    return findings


def _dispersion(series: Mapping[str, Array], settings: Mapping[str, Any]) -> Finding:
    """If the truth is like a member, the mean's squared error is (N + 1) / N times the variance."""
    error, spread = mean(series["rmse_forecast"]), mean(series["spread_forecast"])
    members = mean(series["members"]) if "members" in series else settings["members"]
    ratio = spread * math.sqrt(1 + 1 / members) / error if error else math.inf
    fact = f"The forecast's spread is {number(spread)} and its error {number(error)}"
    if ratio < 1 / TOLERANCE:
        return Finding("poor", f"{fact}: the ensemble is under-dispersed. {more_spread(settings)}")
    if ratio > TOLERANCE:
        return Finding("poor", f"{fact}: the ensemble is over-dispersed. {less_spread(settings)}")
    return Finding("good", f"{fact}, so the ensemble knows how wrong it is.")
