"""The findings in words. Variables that were understood alike share a line, as do grids and levels."""

import re
import textwrap
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

from parsmenkf.wording import counted

_WIDTH, _MOST_NAMES = 104, 12
_KEY = re.compile(r"(?<=\.toml): coordinates\.[^\s)]+")
_LEFT_ALONE = {
    "not chosen": "not among --variables",
    "fixed": "fixed",
    "category": "masks and categories",
    "direction": "directions that wrap",
    "parameter": "on no grid",
    "coordinate": "coordinates and land masks",
    "unfit": "integers and text",
}


def as_text(found: Mapping[str, Any]) -> str:
    variables = found["variables"]
    analysed = {name: own for name, own in variables.items() if own["role"] == "analysed"}
    grids = _numbered("grid", (_grid(own["position"]) for own in analysed.values() if own["position"]))
    levels = _numbered("levels", (_levels(own["levels"]) for own in analysed.values() if own["levels"]))
    places = _grouped((name, _place(own, grids, levels)) for name, own in analysed.items())
    roles = _grouped((name, own["role"]) for name, own in variables.items())
    quantities = {name: own for name, own in found["observable"].items() if not own["stored"]}
    lacking = _grouped((n, _brief(why)) for n, why in found["not_observable"].items() if n not in variables)
    stored = [name for name in analysed if name in found["observable"]]
    unplaced = [name for name in analysed if name not in found["observable"]]
    sections = {
        "Positions and levels": [f"{label}: {text}" for text, label in (grids | levels).items()],
        "Analysed": [f"{_names(names)}: {place}" for place, names in places.items()]
        or ["Nothing. Name what to analyse with --variables."],
        "Left alone": [f"{why}: {_names(roles[role])}" for role, why in _LEFT_ALONE.items() if role in roles],
        "Refused": _refusals(variables, roles.get("refused", [])),
        "Can be observed": [
            *(_quantity(name, own) for name, own in quantities.items()),
            *[f"by their own names, as stored: {_names(stored)}"] * bool(stored),
        ],
        "Cannot be observed in these files (--json says more)": [
            *(f"{_names(names)}: {why}" for why, names in lacking.items()),
            *[f"{_names(unplaced)}: give their coordinates with --grid or a job file."] * bool(unplaced),
        ],
    }
    lines = [_heading(found)]
    for title, entries in sections.items():
        lines += ["", title, *map(_wrapped, entries)] if entries else []
    return "\n".join(lines)


def _heading(found: Mapping[str, Any]) -> str:
    records = found["records"]
    facts = [
        counted(found["members"], "member")
        + (f" along {found['member_dim']}" if found["member_dim"] else ""),
        f"at {found['time']}" if found["time"] else "with no date",
        *(["one of {count} records from {range[0]} to {range[1]}".format(**records)] if records else []),
        f"conventions {found['conventions'] or 'none'}",
        f"observations are placed by {' and '.join(found['axes'])}" if found["axes"] else "no positions",
    ]
    return f"{_names(found['files'], 3)}\n{_wrapped(', '.join(facts))}"


def _grid(position: Mapping[str, Any]) -> str:
    shape = " x ".join(f"{dim} {length}" for dim, length in position["dimensions"].items())
    spans = [f"{axis} = {own['name']} {_span(own)}" for axis, own in position["coordinates"].items()]
    spans += [f"points about {position['spacing_km']:g} km apart"] if position["spacing_km"] else []
    cells = [f"cells {re.sub(_KEY, '', position['cells'])}"] if position["cells"] else []
    return ", ".join([f"{position['grid']}, {shape}", *spans, *cells]) + _because(position["evidence"])


def _levels(levels: Mapping[str, Any]) -> str:
    parts = [f"{levels['count']} along {levels['dimension']}" if levels["dimension"] else "one"]
    if axis := levels["axis"]:
        span = f"{axis['name']} {_span(axis)} {axis['units']}".strip()
        parts.append(f"{axis['kind'] or 'of no stated kind'} = {span}{_because(axis['evidence'])}")
    given = _grouped((kind, _because(place)) for kind, place in levels["formulas"].items())
    parts += [f"{' and '.join(kinds)} in each column{place}" for place, kinds in given.items()]
    lacking = _grouped((kind, _brief(why)) for kind, why in levels["lacking"].items())
    parts += [f"no {' or '.join(kinds)} in each column ({why})" for why, kinds in lacking.items()]
    return ", ".join(parts if len(parts) > 1 else [*parts, "known only by number"])


def _place(variable: Mapping[str, Any], grids: Mapping[str, str], levels: Mapping[str, str]) -> str:
    parts = [grids[_grid(variable["position"])] if variable["position"] else "no position"]
    parts += [levels[_levels(variable["levels"])]] if variable["levels"] else []
    if dims := variable["unplaced_dimensions"]:
        parts.append(f"no coordinate along {' and '.join(dims)}")
    if mask := variable["mask"]:
        parts.append(f"mask {mask['name']}, land {mask['land']}{_because(mask['evidence'])}")
    return ", ".join(parts + ["a component along the grid"] * variable["along_grid"])


def _quantity(name: str, quantity: Mapping[str, Any]) -> str:
    units = f" in {quantity['units']}" if quantity["units"] else ""
    kinds = f", by {' or '.join(quantity['level_kinds'])}" if quantity["level_kinds"] else ""
    return f"{name}{units}{kinds}, from {_names(quantity['from'], 6)}"


def _refusals(variables: Mapping[str, Any], names: Sequence[str]) -> list[str]:
    """Causes that differ only in the variable's name are given once."""
    alike = _grouped((name, variables[name]["cause"].replace(f" {name}", " ")) for name in names)
    return [
        variables[first]["cause"] + f" Likewise {_names(others)}." * bool(others)
        for first, *others in alike.values()
    ]


def _grouped(pairs: Iterable[tuple[str, str]]) -> dict[str, list[str]]:
    groups: dict[str, list[str]] = {}
    for name, key in pairs:
        groups.setdefault(key, []).append(name)
    return groups


def _numbered(noun: str, texts: Iterator[str]) -> dict[str, str]:
    return {text: f"{noun} {number}" for number, text in enumerate(dict.fromkeys(texts), 1)}


def _names(names: Sequence[str], most: int = _MOST_NAMES) -> str:
    return ", ".join(names[:most]) + f" and {len(names) - most} more" * (len(names) > most)


def _span(coordinate: Mapping[str, Any]) -> str:
    ends = dict.fromkeys(f"{end:.6g}" for end in coordinate["range"] or ())
    return " to ".join(ends) or "with no values"


def _because(evidence: str) -> str:
    """Of a conventions file's key, the file is enough."""
    return f" [{re.sub(_KEY, '', evidence)}]" if evidence else ""


def _brief(cause: str) -> str:
    """Say what the files lack, without the formula that asked for it."""
    if first := re.search(r"the files have no '([^']+)'", cause):
        others = re.search(r"Other ways to it lack (.*)\.$", cause)
        names = [first[1], *(others[1].split(", ") if others else ())]
        return f"lacks {', '.join(names[:3])}" + ", ..." * (len(names) > 3)
    if cause.endswith("is not for such files."):
        return "not for this kind of file"
    return re.sub(r"^.*?, character \d+ of (['\"]).*?\1: ", "", cause)


def _wrapped(text: str) -> str:
    return "  " + "\n      ".join(textwrap.wrap(text, _WIDTH, break_long_words=False, break_on_hyphens=False))
