"""The report command: find out what a folder holds, and write its figures and its page."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from parsmenkf.errors import InputError, RunError
from parsmenkf.formats import history, summary
from parsmenkf.formats.atomic import replacing
from parsmenkf.formats.output import recover
from parsmenkf.report.canvas import styled
from parsmenkf.report.page import Page, to_html

NAME, FIGURES = "report.html", "figures"
_OF_FIELD = re.compile(r"(map|section)-\d+-\w*\.png$")  # an earlier report may have drawn other variables


def write_report(folder: Path, variables: Sequence[str] = ()) -> tuple[Path, Page]:
    """Return where the page is, and its contents. `variables` get maps in place of those that changed."""
    recover(folder)
    with styled():
        try:
            page = _page(folder, variables)
        except KeyError as cause:
            raise InputError(f"The results in {folder} lack {cause}. Run the job again.") from None
    files = {folder / FIGURES / f"{part.name}.png": part.png for part in page.sections if part.png}
    stale = [
        path for path in folder.glob(f"{FIGURES}/*.png") if _OF_FIELD.match(path.name) and path not in files
    ]
    files[folder / NAME] = to_html(page).encode(errors="replace")
    try:
        for path, contents in files.items():
            path.parent.mkdir(exist_ok=True)
            with replacing(path) as temporary:
                temporary.write_bytes(contents)
        for path in stale:
            path.unlink(missing_ok=True)
    except OSError as cause:
        raise RunError(
            f"{path} cannot be written: {cause.strerror}. Make room, or report on a copy of the folder."
        ) from None
    return folder / NAME, page


def _page(folder: Path, variables: Sequence[str]) -> Page:
    if not folder.is_dir():
        problem = "is not a folder" if folder.exists() else "does not exist"
        raise InputError(f"{folder} {problem}. Give the output folder of a job.")
    # The summary is read first: a job writes it last, so a history that is read after it is whole.
    finished = summary.read_summary(folder) if (folder / summary.NAME).exists() else None
    if (folder / history.NAME).exists():
        from parsmenkf.report.cycles import cycling_page

        past = history.read_history(folder)
        if past.settings.get("nature"):
            raise InputError(
                f"{folder} holds a nature run. Give the output folder of the run that it scores."
            )
        page = cycling_page(past, finished)
        if past.command != "run" or "observations_used" not in past.series:
            _refuse_variables(variables)
            return page
        return _with_fields(page, folder, finished, variables)
    if finished is None:
        jobs = sorted(folder.glob(f"*/{summary.NAME}"), key=lambda path: path.stat().st_mtime)
        hint = (
            f"Did you mean {jobs[-1].parent}?" if jobs else "If a job has just begun there, try again soon."
        )
        raise InputError(f"{folder} holds no results: it has no {summary.NAME} or {history.NAME}. {hint}")
    if finished["command"] == "analyze":
        from parsmenkf.report.analysis import analysis_page

        _refuse_variables(variables if finished["settings"]["dry_run"] else ())
        return analysis_page(folder, finished, variables)
    _refuse_variables(variables)
    if finished["command"] == "scaling":
        from parsmenkf.report.scaling import scaling_page

        return scaling_page(finished)
    if finished["command"] == "perturb":
        raise InputError(f"{folder} holds perturbed members. Give the output folder of their analyze or run.")
    raise InputError(f"{folder} has lost its {history.NAME}. Run the job again.")


def _refuse_variables(variables: Sequence[str]) -> None:
    if variables:
        raise InputError(
            "--variables chooses the maps of an analysis or a run, and here are none. Leave it out."
        )


def _with_fields(page: Page, folder: Path, finished: Mapping[str, Any] | None, wanted: Sequence[str]) -> Page:
    """Add the maps of a run's latest analysis."""
    from parsmenkf.report.fields import Fields

    types = finished["observations"].get("types", {}) if finished else {}
    try:
        fields = Fields(folder, finished["variables"] if finished else {}, wanted)
        sections = [*fields.truths(), *fields.sections(None, [own["variable"] for own in types.values()])]
    except InputError:
        if finished or wanted:
            raise
        return page  # the job has not written the file yet, or is replacing it
    findings = [*page.findings, fields.finding("The latest analysis")]
    return replace(page, findings=findings, sections=[*page.sections, *sections, fields.table()])
