"""The report command: find out what a folder holds, and write its figures and its page."""

from dataclasses import replace
from pathlib import Path

from parsmenkf.errors import InputError, RunError
from parsmenkf.formats import history, summary
from parsmenkf.formats.atomic import replacing
from parsmenkf.formats.output import recover
from parsmenkf.report.canvas import styled
from parsmenkf.report.page import Page, to_html

NAME, FIGURES = "report.html", "figures"


def write_report(folder: Path) -> tuple[Path, Page]:
    """Return where the page is, and its contents."""
    recover(folder)
    with styled():
        try:
            page = _page(folder)
        except KeyError as cause:
            raise InputError(f"The results in {folder} lack {cause}. Run the job again.") from None
    files = {folder / FIGURES / f"{part.name}.png": part.png for part in page.sections if part.png}
    files[folder / NAME] = to_html(page).encode(errors="replace")
    try:
        for path, contents in files.items():
            path.parent.mkdir(exist_ok=True)
            with replacing(path) as temporary:
                temporary.write_bytes(contents)
    except OSError as cause:
        raise RunError(
            f"{path} cannot be written: {cause.strerror}. Make room, or report on a copy of the folder."
        ) from None
    return folder / NAME, page


def _page(folder: Path) -> Page:
    if not folder.is_dir():
        problem = "is not a folder" if folder.exists() else "does not exist"
        raise InputError(f"{folder} {problem}. Give the output folder of a job.")
    # The summary is read first: a job writes it last, so a history that is read after it is whole.
    finished = summary.read_summary(folder) if (folder / summary.NAME).exists() else None
    if (folder / history.NAME).exists():
        from parsmenkf.report.cycles import cycling_page

        past = history.read_history(folder)
        page = cycling_page(past, finished)
        if past.command == "run":
            from parsmenkf.report.analysis import latest_fields

            page = replace(page, sections=[*page.sections, *latest_fields(folder, finished is not None)])
        return page
    if finished is None:
        jobs = sorted(folder.glob(f"*/{summary.NAME}"), key=lambda path: path.stat().st_mtime)
        hint = (
            f"Did you mean {jobs[-1].parent}?" if jobs else "If a job has just begun there, try again soon."
        )
        raise InputError(f"{folder} holds no results: it has no {summary.NAME} or {history.NAME}. {hint}")
    if finished["command"] == "analyze":
        from parsmenkf.report.analysis import analysis_page

        return analysis_page(folder, finished)
    if finished["command"] == "scaling":
        from parsmenkf.report.scaling import scaling_page

        return scaling_page(finished)
    if finished["command"] == "perturb":
        raise InputError(f"{folder} holds perturbed members. Give the output folder of their analyze or run.")
    raise InputError(f"{folder} has lost its {history.NAME}. Run the job again.")
