"""All that can be refused before the first forecast, so that a typing error does not cost a queue's wait."""

import time
from pathlib import Path

import numpy as np

from parsmenkf.commands.files.analysis import analyse_files
from parsmenkf.commands.files.problem import locate_problem
from parsmenkf.commands.run.plan import Plan
from parsmenkf.cycling.failures import FREE
from parsmenkf.formats.ensemble.members import grid_paths
from parsmenkf.formats.ensemble.records import date_text
from parsmenkf.formats.observations.read import ObservationFeed, source_files
from parsmenkf.kernels.streams import Streams
from parsmenkf.listener import Listener, ignore
from parsmenkf.observations.set import ObservationSet
from parsmenkf.parallel.team import Team
from parsmenkf.wording import command_line

_READING_SECONDS = 60.0  # for looking ahead at observations, which may be years of satellite files


def input_files(plan: Plan) -> list[Path]:
    """Return the files that no result may replace."""
    named = [plan.path, *(file.path for file in plan.ensemble.members.files), *source_files(plan.job.sources)]
    named += grid_paths(plan.settings.grid)
    named += [file.path for file in plan.ensemble.static.files] if plan.ensemble.static else []
    named += [plan.truth(1)] if plan.settings.truth else []
    known = plan.placeholders(1, 1, 1, Path())
    return named + [
        path for key in ("templates", "links") for path in plan.model.sources(key, known).values()
    ]


def check_model(plan: Plan, cycles: range, live: list[int]) -> None:
    """Try the folder of every forecast whose files differ from another's."""
    model, numbers = plan.model, live + [FREE] * bool(plan.settings.truth)
    for cycle in cycles if model.uses("start", "end", "cycle") else cycles[:1]:
        for number in numbers if model.uses("member") else numbers[:1]:
            known = plan.placeholders(cycle, number, 1, Path())
            paths = [path for key in ("input", "output") for path in plan.restart_paths(number, known, key)]
            model.check(known, list(map(str, paths)))


def check_observations(team: Team, plan: Plan, cycles: range, listener: Listener) -> ObservationSet:
    """Locate the coming cycles' observations, and return the first to be interpolated. Collective."""
    ensemble, sources, started, first = plan.ensemble, plan.job.sources, time.monotonic(), None
    feed = ObservationFeed(sources, ensemble.description.columns, calendar=plan.calendar, team=team)
    for cycle in cycles:
        table = feed.between(*plan.window(cycle))
        first = table.select(slice(None)) if first is None and team.any(bool(table.used.any())) else first
        predicted = np.flatnonzero(table.used & bool(plan.model.predictions))  # these need no field
        locate_problem(ensemble, table, sources, predicted, plan.settings, ignore)
        if (
            first is not None
            and cycle < cycles[-1]
            and team.any(time.monotonic() - started > _READING_SECONDS)
        ):
            listener.note(
                f"The observations are sound up to cycle {cycle}. Later ones are checked when read."
            )
            break
    if first is None and cycles:
        since, until = plan.window(cycles[0])[0], plan.window(cycles[-1])[1]
        listener.warn(
            f"No usable observation lies between {date_text(since, plan.calendar)} and "
            f"{date_text(until, plan.calendar)}, so these cycles only forecast. Check start and step against "
            f"the times that this prints: {command_line('observations', '--job', plan.path)}"
        )
    return ObservationSet.blank(0, plan.calendar, team) if first is None or plan.model.predictions else first


def rehearse(plan: Plan, table: ObservationSet, folder: Path) -> list[str]:
    """Read the initial members and place observations on them. Return the fields with spread. Collective."""
    settings = plan.dry_run
    result = analyse_files(plan.ensemble, table, plan.job.sources, settings, Streams(0), folder, Listener())
    return [name for name, facts in result.variables.items() if facts["prior_spread"] > 0]
