import ast
import json
import re
import sys
from pathlib import Path

import pytest

from parsmenkf.cli.arguments import COMMANDS, command_options
from parsmenkf.settings.option import flag
from tests.support import commands_page
from tests.support.launch import ROOT, run_python
from tests.support.pages import blocks, run_shown

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]


def test_that_the_readmes_commands_give_reports(tmp_path):
    for commands in blocks("README.md", "sh"):
        run_shown(commands, tmp_path)
    assert sorted(path.parent.name for path in tmp_path.glob("sea/*/report.html")) == ["cycled", "once"]


@pytest.mark.skipif(
    Path(sys.prefix) != ROOT / ".venv" or not (ROOT / ".venv" / "installed").exists(),
    reason="launch/run would first install an environment",
)
@pytest.mark.long
def test_that_launch_run_gives_the_demo_and_its_report(tmp_path):
    said = run_shown(f"'{ROOT}/launch/run' -n 2 2>&1", tmp_path)
    [report] = tmp_path.glob("runs/*/report.html")
    summary = json.loads(report.with_name("summary.json").read_text())
    assert str(report.relative_to(tmp_path)) in said
    assert summary["ranks"] == 2
    assert summary["rmse"]["analysis"] < summary["rmse"]["free"] / 10


@pytest.mark.parametrize(
    "code", [*blocks("README.md", "python"), *blocks("docs/reference/api.md", "python")], ids=len
)
def test_that_the_python_snippets_run(code):
    result = run_python("-c", code, ranks=2 if "comm=" in code else 1)
    assert (result.returncode, result.stderr) == (0, "")


def test_that_the_tables_of_options_are_those_of_the_settings():
    assert commands_page.PAGE.read_text(encoding="utf-8") == commands_page.current_page()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_that_every_link_leads_to_a_file_and_a_heading(page):
    for name, anchor in re.findall(r"\]\(([^)#:]*)(?:#([^)]+))?\)", page.read_text(encoding="utf-8")):
        target = page.parent / (name or page.name)
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings]


def test_that_the_readme_leads_to_every_page():
    linked = {ROOT / name for name in re.findall(r"\]\(([^)#:]+)", PAGES[0].read_text(encoding="utf-8"))}
    assert set(PAGES[1:]) - linked == set()


def test_that_the_symptoms_quote_the_programs_own_words_and_flags():
    page = (ROOT / "docs/troubleshooting.md").read_text(encoding="utf-8").partition("\n## ")[2]
    texts = "\n".join(
        node.value
        for path in ROOT.glob("parsmenkf/**/*.py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.Constant) and isinstance(node.value, str)
    )
    quoted, flags = re.findall("“(.*?)”", page), re.findall("`(--[a-z-]+)", page)
    known = {flag(name) for command in COMMANDS for name in command_options(command)}
    assert quoted
    assert [words for words in quoted if words not in texts] == []
    assert set(flags) - known == set()
