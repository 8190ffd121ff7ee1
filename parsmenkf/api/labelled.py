"""`analyze` for xarray objects. They are seen as files, and so take the way of the command `analyze`."""

import inspect
import re
import sys
import tempfile
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from parsmenkf.analysis.local_inflation import LocalInflation
from parsmenkf.api import frames
from parsmenkf.api.agreement import require_same
from parsmenkf.api.analysis import Analysis, analyze, inflation_state_of
from parsmenkf.api.datasets import widen_packings, with_analysis
from parsmenkf.api.held_members import as_held, hold_members, member_dimension
from parsmenkf.commands.analyze import read_table
from parsmenkf.commands.files.analysis import analyse_files
from parsmenkf.commands.files.asynchronous import with_records
from parsmenkf.commands.files.ensemble import describe_ensemble
from parsmenkf.commands.files.inflation import Carried
from parsmenkf.errors import InputError, RunError, suggest
from parsmenkf.formats.observations.source import Source, with_errors
from parsmenkf.kernels.streams import Streams, fresh_seed
from parsmenkf.listener import Recorder
from parsmenkf.observations.levels import USE_PREDICTED
from parsmenkf.observations.set import USED
from parsmenkf.parallel.matrices import ByMember
from parsmenkf.parallel.team import Team
from parsmenkf.settings.job import Settings, parse_keys
from parsmenkf.settings.method import Method
from parsmenkf.settings.option import flag, options_of
from parsmenkf.state.conventions import KEYS, Conventions, parse_conventions
from parsmenkf.state.fields import Field
from parsmenkf.state.store import Allocate

_SETTINGS = (
    *options_of(Method),
    *("radius", "taper", "length", "vertical_radius", "stride", "superob", "asynchronous", "time", "window"),
    *("static_weight", "model_noise", "seed", "member_dim", "variables", "bounds", "error", "dry_run"),
    *("grid", "conventions", "station_limit"),
)
_OTHERS = ("ensemble", "observations", "static", "inflation_state", "comm")
_FOR_ARRAYS = {
    "values": "The DataFrame has the values, in its column value.",
    "covariance": "The DataFrame has the standard deviations, in its column error.",
    "operator": "Give your own as observations={'table': frame, 'operator': function}.",
    "predicted": "Give your own operator as observations={'table': frame, 'operator': function}.",
    "localization": "Give radius=, since the coordinates are known.",
    "perturbations": "They are drawn with seed=.",
    "inplace": "The result is a new object.",
    "distributed": "Each rank passes its own members.",
}
_FLAGS = {flag(name): f"{name}=" for name in (*_SETTINGS, "static")}


@dataclass(frozen=True)
class _Remembered(Carried):
    """Local inflation, carried on by the caller and not by a folder."""

    given: Any = None
    made: list[LocalInflation] = field(default_factory=list)

    def load(self, state: ByMember, fields: Sequence[Field], allocate: Allocate) -> LocalInflation | None:
        if self.kind != "local":
            return None
        vectors = inflation_state_of(self.given, Method("letkf", inflation="local"), state.n_rows)
        self.made.append(LocalInflation.of_vectors(state, vectors))
        return self.made[0]


def analyze_labelled(given: Mapping[str, Any]) -> Analysis:
    """`given` has all the arguments of `analyze`."""
    defaults = {name: own.default for name, own in inspect.signature(analyze).parameters.items()}
    arguments = {
        name: value
        for name, value in {**given, **given["settings"]}.items()
        if name != "settings"
        and not (type(value) is type(defaults.get(name)) and value == defaults.get(name))
    }
    with Team.duplicate(arguments.get("comm")) as team:
        try:
            return _analyze(team, arguments)
        except (InputError, RunError) as fault:
            fault.args = (_in_python(str(fault)),)
            raise


def _in_python(message: str) -> str:
    """Name the arguments where a message names the command's flags, or a job file's keys."""
    message = re.sub(r"(?<![\w-])--[a-z-]+", lambda found: _FLAGS.get(found[0], found[0]), message)
    message = message.replace(f" Or: {USE_PREDICTED.lower()}", "").replace("A job can", "The call can")
    return "".join(map(_keys_in_python, re.split(r"(?<=\. )", message)))


def _keys_in_python(sentence: str) -> str:
    """The keys of [ensemble] are arguments, and those of [[observations]] go with their table."""
    if "[ensemble]" in sentence or "coordinates." in sentence:
        sentence = sentence.replace("Under [ensemble] in a job file", "In the call")
        sentence = re.sub(r"(under \[ensemble\] )?in a job file", "in the call", sentence)
        return sentence.replace(" under [ensemble]", "")
    sentence = sentence.replace("[ensemble.derived]", "derived=")
    job = r"(?:(?:under|to its) \[\[observations\]\] )?([Ii]n) a job file"
    return re.sub(job, r"\1 observations={'table': frame, KEY: VALUE}", sentence)


def _analyze(team: Team, arguments: Mapping[str, Any]) -> Analysis:
    given, listener, remembered = arguments.get("ensemble"), Recorder(), arguments.get("inflation_state")
    with team.together():
        _refuse_idle(arguments)
        sources, tables = frames.sources_of(arguments["observations"])
        name = _name(given, tables)
    name = next(filter(None, team.allgather(name)), None)
    with_static = team.any("static" in arguments)
    with team.together():
        dataset, static = (_dataset(arguments.get(key), key, name) for key in ("ensemble", "static"))
        settings, stated = _settings(arguments, name, with_static)
        sources = [
            _completed(source, table, name, settings) for source, table in zip(sources, tables, strict=True)
        ]
        carried = _Remembered(settings.inflation, None, remembered)
        single = None if settings.inflation == "local" else inflation_state_of(remembered, settings, 0)
        shared = {key: getattr(settings, key) for key in _SETTINGS} | stated.stated
        if team.size > 1:
            shared["observations"] = [*map(repr, sources), *map(frames.checksum, tables)]
            shared["inflation_state"] = [*(remembered or {}).values()]
    require_same(team, shared)
    seed = team.broadcast(fresh_seed()) if settings.seed is None else settings.seed

    dim = member_dimension(team, dataset, "ensemble", settings.member_dim, with_static)
    members = hold_members(team, dataset, "ensemble", dim, settings.time, listener.warn)
    if len(members.files) < 2 and not with_static:
        raise InputError("ensemble has one member, and needs at least 2. A single state needs static=.")
    settings.check_static(with_static, settings.static_weight, len(members.files))
    ensemble = describe_ensemble(team, members.first, settings, stated, listener)
    ensemble = replace(ensemble, members=members.files)
    if with_static:
        named = team.any(static is not None and settings.member_dim in static.dims)
        dim = member_dimension(
            team, static, "static", settings.member_dim if named or not dim else None, False
        )
        ensemble = replace(ensemble, static=hold_members(team, static, "static", dim, None, None).files)
        if len(ensemble.static or ()) < 2:
            raise InputError("static has one member, and needs at least 2.")
    ensemble = with_records(team, ensemble, settings) if settings.asynchronous else ensemble
    table = read_table(team, sources, ensemble, settings, listener)
    scratch = Path(tempfile.gettempdir())  # for members that do not fit in memory twice
    result = analyse_files(
        *(ensemble, table, sources, settings, Streams(seed), scratch, listener),
        inflation_state=single,
        carried=carried,
        keep_if_unobserved=True,
    )

    with team.together():
        analysis = None if dataset is None else with_analysis(dataset, members.own)
    if not settings.dry_run:
        widen_packings(team, analysis, [own.name for own in ensemble.fields], listener.warn)
    if analysis is not None and not hasattr(given, "data_vars"):
        analysis = analysis[name].rename(arguments["ensemble"].name)
    rows = frames.departures(table, result.columns, tables)
    used = (rows["status"] == USED).to_numpy()
    if len(rows) and not used.any() and any(source.assimilate for source in sources):
        listener.warn("No observation could be used, so they did not change the prior. See their status.")
    statistics: dict[str, Any] = dict(result.outcome.statistics)
    statistics |= {key: int(statistics[key]) for key in ("observations_used", "clipped", "slow_locations")}
    return Analysis(
        ensemble=analysis,
        observations=rows,
        seed=seed,
        innovations=(rows["value"] - rows["prior_mean"]).to_numpy(copy=True),
        prior_mean=rows["prior_mean"].to_numpy(copy=True),
        prior_spread=rows["prior_spread"].to_numpy(copy=True),
        used=used,
        inflation_state=carried.made[0].vectors() if carried.made else result.outcome.inflation_state,
        warnings=team.broadcast([_in_python(text) for text in (*listener.texts, *result.outcome.warnings)]),
        **statistics,
    )


def _refuse_idle(arguments: Mapping[str, Any]) -> None:
    known = (*_SETTINGS, *_OTHERS, *KEYS)
    for name in (name for name in arguments if name not in known):
        if name in _FOR_ARRAYS:
            raise InputError(f"{name} cannot go with observations=. {_FOR_ARRAYS[name]} Leave it out.")
        if name in options_of(Settings):
            raise InputError(f"{name} is a setting of the commands, for files. Leave it out.")
        raise InputError(f"analyze has no argument {name!r}. {suggest(name, known)}")


def _is_xarray(given: Any, *kinds: str) -> bool:
    module = sys.modules.get("xarray")
    return module is not None and isinstance(given, tuple(getattr(module, kind) for kind in kinds))


def _name(given: Any, tables: Sequence[Any]) -> str | None:
    """A DataArray that has no name is the one variable that is observed."""
    if not _is_xarray(given, "DataArray"):
        return None
    if given.name is not None and given.name not in given.coords:
        return str(given.name)
    columns = [table["variable"] for table in tables if table is not None and "variable" in table]
    names = {str(name) for column in columns for name in column.dropna().unique()}
    if len(names) > 1:
        raise InputError(
            f"The DataArray has no name, and the observations are of {', '.join(sorted(names))}. Name it "
            "with rename()."
        )
    return names.pop() if names else "state"


def _dataset(given: Any, argument: str, name: str | None) -> Any:
    if _is_xarray(given, "DataArray"):
        return given.to_dataset(name=name or given.name or "state")
    if given is not None and not _is_xarray(given, "Dataset"):
        raise InputError(
            f"With observations=, {argument} must be an xarray Dataset or DataArray, whose coordinates place "
            f"them, and not a {type(given).__name__}. An array takes values, covariance and operator."
        )
    return given


def _settings(arguments: Mapping[str, Any], name: str | None, static: bool) -> tuple[Settings, Conventions]:
    """`name` is a DataArray's."""
    keys = {key: arguments[key] for key in _SETTINGS if arguments.get(key) is not None}
    grid = keys.pop("grid") if _is_xarray(keys.get("grid"), "Dataset") else None
    keys = frames.as_toml(keys)
    if (
        name
        and isinstance(bounds := keys.get("bounds"), list)
        and not any(isinstance(end, str) for end in bounds)
    ):
        keys["bounds"] = {name: bounds}
    if isinstance(error := keys.get("error"), Mapping | int | float):
        keys["error"] = (
            [f"{k}={std}" for k, std in error.items()] if isinstance(error, Mapping) else str(error)
        )
    parsed = parse_keys("analyze", keys, "analyze()")
    parsed |= {} if grid is None else {"grid": as_held("grid", grid)}
    stated = parse_conventions(
        frames.as_toml({key: arguments[key] for key in KEYS if arguments.get(key) is not None}), "analyze():"
    )
    return Settings(**parsed, static=("static",) * static), stated


def _completed(source: Source, table: Any, name: str | None, settings: Settings) -> Source:
    if name and table is not None and "variable" not in {*table.columns, *source.columns, *source.constants}:
        source = replace(source, constants={**source.constants, "variable": name})
    return with_errors(source, settings.error) if settings.error else source
