"""A report's contents, and their form as one HTML page that loads nothing else."""

import math
from base64 import b64encode
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from html import escape
from typing import Any, Literal

from parsmenkf.version import VERSION

Grade = Literal["good", "poor", "note"]
_GRADES = {"good": "Good", "poor": "Check", "note": "Note"}
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2329; background: #fff; margin: 0 auto;
  max-width: 1040px; padding: 1rem 1.25rem 3rem; overflow-wrap: break-word }
h1 { margin-bottom: 0 } h2 { margin: 2.25rem 0 .25rem; font-size: 1.25rem }
p { margin: .25rem 0 .75rem } .quiet { color: #56616b } img { max-width: 100%; height: auto }
.finding { border-left: 5px solid #8b96a0; background: #f3f5f7; padding: .5rem .75rem; margin: .5rem 0 }
.good { border-color: #009e73; background: #ecf8f3 } .poor { border-color: #d55e00; background: #fdf1e8 }
.table { overflow-x: auto; margin: .5rem 0 } table { border-collapse: collapse; font-size: .9rem }
th, td { padding: .25rem .7rem; border-bottom: 1px solid #dde2e6; text-align: left; vertical-align: top }
.number { text-align: right; font-variant-numeric: tabular-nums; } td.number { white-space: nowrap }
summary { cursor: pointer; margin-top: 2rem; font-weight: 600 }
"""


@dataclass(frozen=True)
class Finding:
    grade: Grade
    text: str


@dataclass(frozen=True)
class Table:
    header: Sequence[str]
    rows: Sequence[Sequence[Any]]


@dataclass(frozen=True)
class Section:
    heading: str
    caption: str
    name: str = ""  # of the figure's file
    png: bytes = b""
    table: Table | None = None


@dataclass(frozen=True)
class Page:
    title: str
    subtitle: str
    findings: Sequence[Finding]
    sections: Sequence[Section]
    settings: Mapping[str, Any] = field(default_factory=dict)


def number(value: float, digits: int = 3) -> str:
    """Return a figure for a sentence or a table, with an exponent only where it is very large or small."""
    if not math.isfinite(value):
        return "n/a"
    return f"{value:,.0f}" if 10**digits - 0.5 <= abs(value) < 1e9 else f"{value:.{digits}g}"


def to_html(page: Page) -> str:
    given = [(name, str(value)) for name, value in page.settings.items() if value not in (None, [], {})]
    parts = [
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        '<meta http-equiv="Content-Security-Policy" '
        "content=\"default-src 'none'; img-src data:; style-src 'unsafe-inline'\">",
        f"<title>{escape(page.title)}</title><style>{_STYLE}</style></head><body>",
        f'<h1>{escape(page.title)}</h1><p class="quiet">{escape(page.subtitle)}</p>',
        *(
            f'<p class="finding {item.grade}"><b>{_GRADES[item.grade]}:</b> {escape(item.text)}</p>'
            for item in page.findings
        ),
        *(part for section in page.sections for part in _section(section)),
        f"<details><summary>Settings</summary>{_table(Table(['setting', 'value'], given))}</details>",
        f'<p class="quiet">Made by parsmenkf {VERSION}.</p></body></html>\n',
    ]
    return "\n".join(parts)


def _section(section: Section) -> Iterable[str]:
    yield f'<h2>{escape(section.heading)}</h2><p class="quiet">{escape(section.caption)}</p>'
    if section.png:
        source = f"data:image/png;base64,{b64encode(section.png).decode()}"
        yield f'<img alt="{escape(section.heading)}" src="{source}">'
    if section.table:
        yield _table(section.table)


def _table(table: Table) -> str:
    numeric = [isinstance(cell, int | float) for cell in next(iter(table.rows), table.header)]

    def row(tag: str, cells: Sequence[Any]) -> str:
        opening = [f'<{tag} class="number">' if flag else f"<{tag}>" for flag in numeric]
        return "".join(f"{o}{escape(_cell(cell))}</{tag}>" for o, cell in zip(opening, cells, strict=True))

    rows = [row("th", table.header), *(row("td", cells) for cells in table.rows)]
    return '<div class="table"><table>' + "".join(f"<tr>{cells}</tr>" for cells in rows) + "</table></div>"


def _cell(value: Any) -> str:
    return number(value) if isinstance(value, float) else f"{value:,}" if isinstance(value, int) else value
