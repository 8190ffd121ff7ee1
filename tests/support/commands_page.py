"""The tables of docs/reference/commands.md, made from the settings. Run this module to rewrite them."""

import itertools

from parsmenkf.cli.arguments import COMMANDS, command_options, described
from parsmenkf.settings.option import flag
from tests.support.launch import ROOT

PAGE = ROOT / "docs" / "reference" / "commands.md"
_MARK = "<!-- The rest is written by: python -m tests.support.commands_page -->\n"


def current_page():
    takers = {}
    for command in COMMANDS:
        for name, option in command_options(command).items():
            shown = f"{flag(name)} {option.metavar}".strip()
            takers.setdefault(f"| `{shown}` | {described(option)} |".replace("\\", "\\\\"), []).append(
                command
            )
    order = list(COMMANDS)
    rows = sorted(takers, key=lambda row: (-len(takers[row]), [order.index(name) for name in takers[row]]))
    lines = []
    for commands, group in itertools.groupby(rows, takers.get):
        lines += ["", f"## Options of {', '.join(f'`{name}`' for name in commands)}", ""]
        lines += ["| option | meaning |", "|---|---|", *group]
    return PAGE.read_text(encoding="utf-8").partition(_MARK)[0] + _MARK + "\n".join(lines) + "\n"


if __name__ == "__main__":
    PAGE.write_text(current_page(), encoding="utf-8")
