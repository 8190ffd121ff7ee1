"""The twin command: a built-in model makes the truth and its observations, and the filter is scored on it."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from parsmenkf.commands.capacity import check_memory, note_idle_ranks
from parsmenkf.commands.twin.ensemble import Twin, observed_indices
from parsmenkf.commands.twin.experiments import EXPERIMENTS, Experiment
from parsmenkf.cycling.checkpointing import Checkpointer
from parsmenkf.cycling.stopping import listening
from parsmenkf.errors import InputError, suggest
from parsmenkf.formats.history import History, Snapshots
from parsmenkf.formats.output import claim_output
from parsmenkf.listener import Listener
from parsmenkf.models.builtin import Model
from parsmenkf.parallel.team import Team
from parsmenkf.settings.job import Settings
from parsmenkf.wording import counted

_UNITS = "1"  # both models are nondimensional


def run_twin(team: Team, preset: str, flags: Mapping[str, Any], listener: Listener) -> Path:
    """Run a preset, with `flags` in place of its own settings, and return the output folder. Collective."""
    if preset not in EXPERIMENTS:
        raise InputError(f"There is no preset {preset!r}. {suggest(preset, EXPERIMENTS)}")
    experiment = EXPERIMENTS[preset]
    if "initial_std" in flags and "initial_std" not in experiment.defaults:
        raise InputError(
            f"initial_std does nothing for {preset}, whose members are states of a long run. Leave it out."
        )
    settings = Settings(**{"seed": 0, **experiment.defaults, **flags})
    if not 1e-100 <= (settings.obs_error or 0) <= 1e20:
        raise InputError(f"obs_error cannot be {settings.obs_error:g}. It must be from 1e-100 to 1e20.")
    with listening() as stop, claim_output(team, "twin", settings, preset) as output:
        checkpointer = Checkpointer(output, stop, listener, {"preset": preset})
        model = experiment.make_model()
        n_obs = len(observed_indices(model.size, settings.observed or 0.0))
        check_memory(team, settings, model.size, n_obs, settings.members or 0)
        twin = Twin(team, experiment, model, settings)
        listener.note(
            f"Twin {preset}: {model.size} values, {len(twin.observed)} observed, {settings.members} members, "
            f"{counted(settings.cycles or 0, 'cycle')} of {settings.filter}, "
            f"on {counted(team.size, 'rank')}."
        )
        note_idle_ranks(settings, settings.members or 0, team.size, listener)
        _compile(team, model)
        if checkpointer.saved:
            twin.resume(checkpointer.saved)
        else:
            twin.start()
        history = checkpointer.begin(_blank_history(preset, experiment, model, settings))
        checkpointer.run(twin, history, lambda: twin.ensemble)
        contents = _summary(history, len(twin.observed), checkpointer.seconds) if team.is_root else {}
        output.finish(contents)
    if team.is_root:
        listener.note(_readable(contents, history, output.folder))
    return output.folder


def _compile(team: Team, model: Model) -> None:
    nothing = np.zeros((0, model.size))
    with team.root_first():
        model.advance(nothing, 0)
        model.scored(nothing)


def _blank_history(preset: str, experiment: Experiment, model: Model, settings: Settings) -> History:
    domain = model.domain
    return History(
        "twin",
        preset,
        {"preset": preset, **settings.for_command("twin")},
        unscored=int(experiment.unscored * (settings.cycles or 0)),
        quantity=domain.scored_name,
        units=_UNITS,
        snapshots=Snapshots(domain.state_name, _UNITS, domain.axes, _UNITS),
    )


def _summary(history: History, n_obs: int, seconds: float) -> dict[str, Any]:
    series = history.series
    read, used = n_obs * history.cycles, int(series["observations_used"].sum())
    return {
        "settings": {"preset": history.title},
        "members": history.settings["members"],
        "cycles": {"done": history.cycles, "scored": history.cycles - history.unscored},
        "observations": {
            "read": read,
            "used": used,
            "rejected": {"outlier": read - used} if used < read else {},
        },
        "seconds": {"total": seconds}
        | {name: series[f"seconds_{name}"].sum() for name in ("forecast", "analysis")},
        "rmse": {name: history.scored_mean(f"rmse_{name}") for name in ("forecast", "analysis", "free")},
        "spread": {name: history.scored_mean(f"spread_{name}") for name in ("forecast", "analysis")},
    }


def _readable(summary: Mapping[str, Any], history: History, folder: Path) -> str:
    rmse, spread, seconds, counts = (summary[key] for key in ("rmse", "spread", "seconds", "observations"))
    lines = [
        f"Mean error in {history.quantity}, cycles {history.unscored + 1} to {history.cycles}:",
        f"  free run  RMSE {rmse['free']:.4g}",
        *(f"  {name}  RMSE {rmse[name]:<10.4g} spread {spread[name]:.4g}" for name in spread),
    ]
    if counts["rejected"]:
        lines.append(
            f"Rejected as outliers: {counts['rejected']['outlier']} of {counts['read']} observations."
        )
    lines.append(
        f"Seconds: forecast {seconds['forecast']:.1f}, analysis {seconds['analysis']:.1f}, "
        f"total {seconds['total']:.1f}. The results are in {folder}"
    )
    return "\n".join(lines)
