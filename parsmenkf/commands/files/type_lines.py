"""The closing words on each observation type and each variable, and a type's figures for a history."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

from parsmenkf.observations.fit import STAGES
from parsmenkf.wording import counted, listed

_LISTED = 12
_ENOUGH, _NOTABLE = 50, 0.05  # the rows, and the change of the error, below which no advice is given
Types = Mapping[str, Mapping[str, Any]]


def type_lines(types: Types) -> list[str]:
    """Return a line for the used rows of each type, one for its withheld rows, and any advice."""
    shown = [name for name, facts in types.items() if facts["used"] or "withheld" in facts]
    lines = [line for name in shown[:_LISTED] for line in _lines(name, types[name])]
    if (more := len(shown) - _LISTED) > 0:
        lines.append(f"and {more} more types, listed in summary.json")
    return lines


def _lines(name: str, facts: Mapping[str, Any]) -> Iterator[str]:
    label = f"{name} ({facts['units']})" if facts["units"] else name
    if used := facts["used"]:
        merged = f" as {facts['assimilated']} superobs" if facts["assimilated"] != used else ""
        yield f"{label}: {used} used{merged}; {_figures(facts)}"
        # A standard deviation from n draws is uncertain by 1 / sqrt(2 n).
        found, notable = facts["desroziers"], max(_NOTABLE, 2.5 / math.sqrt(2 * used))
        if found and used >= _ENOUGH and abs(math.log(found["ratio"])) > notable:
            factor = found["error_factor"]
            remedy = f"Try error_factor = {factor:.2g}." if factor else "Check error_factor and extra_error."
            yield (
                f"  Desroziers' estimate of the error is {found['error']:.3g}, and {facts['error']:.3g} was "
                f"assumed. {remedy}"
            )
    if withheld := facts.get("withheld"):
        free = f"; the free run's rms is {withheld['free']['rms']:.3g}" if "free" in withheld else ""
        yield f"{label}: {withheld['count']} withheld; {_figures(withheld)}{free}"


def _figures(scores: Mapping[str, Any]) -> str:
    stages = [scores[stage] for stage in STAGES if scores[stage]]
    return ", ".join(
        f"{name} {' -> '.join(f'{stage[name]:.3g}' for stage in stages)}"
        for name in ("bias", "rms", "spread")
    )


def variable_lines(variables: Types, types: Types) -> list[str]:
    """Return a line for each variable that changed, the observed ones first, and name the rest."""
    analysed = all("changed" in facts for facts in variables.values())
    changed = [name for name, facts in variables.items() if facts.get("changed", facts["prior_spread"])]
    observed = {facts["variable"] for facts in types.values() if facts["used"]}
    changed.sort(key=lambda name: name not in observed)
    lines = [f"changed: {len(changed)} of {counted(len(variables), 'variable')}"] if analysed else []
    for name in changed[:_LISTED]:
        facts = variables[name]
        alone = f" ({facts['missing']} missing, left alone)" if facts["missing"] else ""
        figures = f"{facts['cells']} cells{alone}, spread {facts['prior_spread']:.4g}"
        if analysed:
            figures += f" before, {facts['spread']:.4g} after, rms increment {facts['increment']:.3g}"
        lines.append(f"{'  ' * analysed}{name}: {figures}")
    if more := changed[_LISTED:]:
        lines.append(f"{'  ' * analysed}also {listed(more, most=5 * _LISTED)}: see summary.json")
    if rest := [name for name in variables if name not in changed]:
        lines.append(f"{'unchanged' if analysed else 'without spread'}: {listed(rest, most=_LISTED)}")
    return lines


def type_series(types: Types) -> dict[str, float]:
    """Return one cycle's figures, as "sst: prior_rms" and "argo: withheld_count"."""
    series: dict[str, float] = {}
    for name, facts in types.items():
        figures = {key: facts[key] for key in ("used", "assimilated") if facts["used"]}
        figures |= {"desroziers_error": facts["desroziers"]["error"]} if facts.get("desroziers") else {}
        figures |= {"withheld_count": facts["withheld"]["count"]} if "withheld" in facts else {}
        for prefix, scores in (("", facts), ("withheld_", facts.get("withheld", {}))):
            figures |= {f"{prefix}error": scores["error"]} if "error" in scores else {}
            for stage in (*STAGES, "free"):
                figures |= {
                    f"{prefix}{stage}_{key}": value for key, value in (scores.get(stage) or {}).items()
                }
        series |= {f"{name.replace('/', '.')}: {key}": value for key, value in figures.items()}
    return series
