"""The TOML job file. Its paths are relative to it, and a key that is unknown is an error."""

import glob
import os
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from parsmenkf import plugins
from parsmenkf.errors import InputError
from parsmenkf.formats.observations.source import Source, parse_source
from parsmenkf.settings import values
from parsmenkf.settings.job import Settings, parse_keys, unknown_key
from parsmenkf.settings.option import options_of
from parsmenkf.settings.start import Perturbation, Simulation
from parsmenkf.state.conventions import KEYS, Conventions, parse_conventions

_LARGEST = 2**24
_IN_ENSEMBLE = ("grid", "member_dim", "variables", "conventions", "history")  # settings that may stand there


@dataclass(frozen=True)
class Job:
    """Paths and patterns are ready to use from the current folder."""

    path: Path | None = None
    keys: Mapping[str, Any] = field(default_factory=dict)  # arguments for Settings
    members: tuple[str, ...] = ()  # the patterns of [ensemble] files
    hints: Conventions = field(default_factory=Conventions)  # what [ensemble] says of the files
    sources: tuple[Source, ...] = ()
    model: Mapping[str, Any] | None = None  # the [model] table as it was written
    unused: tuple[str, ...] = ()  # keys of a cycling job that a single analysis passed over


def read_job(path: Path, command: str) -> Job:
    """Read a job for `analyze` or `run`. Any other command takes either kind."""
    keys = read_toml(path, "job file")
    if isinstance(keys.get("ensemble"), str | list):  # the flag's own name
        keys["ensemble"] = {"files": keys["ensemble"]}
    ensemble, model = (
        values.table(keys.pop(name, {}), f"{path}: [{name}]") for name in ("ensemble", "model")
    )
    tables = keys.pop("observations", [])
    tables = [tables] if isinstance(tables, Mapping) else tables
    if not isinstance(tables, list):
        raise InputError(
            f'{path}: observations must be tables. Write [[observations]] and files = "obs.csv".'
        )
    places = [f"{path}: [[observations]] {number + 1}" for number in range(len(tables))]
    sources = [
        parse_source(values.table(t, at), at, path.parent) for t, at in zip(tables, places, strict=True)
    ]

    known = ("files", *KEYS, *_IN_ENSEMBLE)
    for name in ensemble:
        if name not in known:
            raise unknown_key(name, known, f"{path}: [ensemble]")
        if name in _IN_ENSEMBLE and keys.setdefault(name, ensemble[name]) != ensemble[name]:
            raise InputError(f"{path} gives {name} both at the top and under [ensemble]. Keep one.")
    if isinstance(keys.get("filter"), str):
        keys["filter"] = plugins.beside(keys["filter"], path.parent)
    if command == "run" and "history" in keys:
        raise InputError(
            f"{path}: in a cycling job each forecast writes its own history. Name it under [model], as "
            'history = "his.nc".'
        )
    if keys.get("asynchronous") is False and ("history" in keys or "history" in model):
        raise InputError(f"{path}: history does nothing with asynchronous = false. Remove one of them.")
    own = _start_keys(keys, command, path)
    unused = () if command == "run" else _as_one_analysis(keys, path, cycling=bool(model))
    parsed = parse_keys("run" if command == "run" else "analyze", keys, str(path))
    for name in {"out", "inflation_from"}.intersection(parsed):
        parsed[name] = str(path.parent / os.path.expanduser(parsed[name]))
    if "grid" in parsed:
        parsed["grid"] = values.files(_beside(path, values.texts(parsed["grid"])))
    if parsed.get("conventions", "").endswith(".toml"):
        parsed["conventions"] = str(path.parent / os.path.expanduser(parsed["conventions"]))
    if "obs" in parsed:
        sources.insert(0, Source(parsed.pop("obs"), path.parent, f"{path}: obs"))
    for name in {"predicted", "static", "history", "nature"}.intersection(parsed):
        parsed[name] = _beside(path, parsed[name])
    files = (
        values.parsed(values.texts, ensemble["files"], f"{path}: [ensemble] files")
        if "files" in ensemble
        else ()
    )
    hints = parse_conventions(ensemble, f"{path}: [ensemble]")
    return Job(path, parsed | own, _beside(path, files), hints, tuple(sources), model or None, unused)


def read_toml(path: Path, kind: str) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            content = file.read(_LARGEST + 1)
        if len(content) > _LARGEST:
            raise ValueError("it is over 16 MB long")
        return tomllib.loads(content.decode("utf-8-sig"))
    except OSError as cause:
        raise InputError(f"The {kind} {path} cannot be read: {cause.strerror}. Check its name.") from None
    except (ValueError, RecursionError) as cause:
        raise InputError(f"{path} is not a TOML file in UTF-8: {cause}. Correct it.") from None


def _start_keys(keys: dict[str, Any], command: str, path: Path) -> dict[str, Any]:
    """Take out and check the keys that perturb or simulate has and an analysis has not."""
    options = options_of(Perturbation, command) | options_of(Simulation, command)
    theirs = options_of(Settings, "analyze").keys() - ({"length"} if "taper" not in keys else set())
    names = [name for name in options if name in keys and name not in theirs]
    own = {name: options[name].parse(keys.pop(name), f"{path}: {name}") for name in names}
    if command == "perturb":
        keys.pop("length", None)  # the taper's
    return own | ({"truth": _beside(path, own["truth"])} if "truth" in own else {})


def _as_one_analysis(keys: dict[str, Any], path: Path, cycling: bool) -> tuple[str, ...]:
    """Let `start` and `step` stand for time and window, and take out what only a cycling job needs."""
    of_run = options_of(Settings, "run")
    for name, meaning in (("start", "time"), ("step", "window")):
        if name in keys and meaning not in keys:
            of_run[name].parse(keys[name], f"{path}: {name}")
            keys[meaning] = keys.pop(name)
    # The initial members have no records yet.
    passed_over = of_run.keys() - options_of(Settings, "analyze") | {"asynchronous"}
    unused = [name for name in keys if cycling and name in passed_over]
    parse_keys("run", {name: keys.pop(name) for name in unused}, str(path))
    return (*unused, "[model]") if cycling else ()


def _beside(job: Path, patterns: tuple[str, ...]) -> tuple[str, ...]:
    """Put the job's folder before patterns, so that a bracket in its name is not read as a glob."""
    found = []
    for pattern in map(os.path.expanduser, patterns):
        is_glob = glob.has_magic(pattern) and not os.path.lexists(job.parent / pattern)
        found.append(str(Path(glob.escape(str(job.parent)) if is_glob else job.parent, pattern)))
    return tuple(found)
