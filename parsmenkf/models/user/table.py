"""The job file's [model] table, and the member's folder that it describes."""

import os
import re
import shutil
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from parsmenkf.errors import InputError
from parsmenkf.models.user.placeholders import fill, names_in
from parsmenkf.settings import values
from parsmenkf.settings.job import unknown_key

LOG = "model.log"
_LARGEST_TEMPLATE = 2**24
Known = Mapping[str, Any]  # the placeholders of one forecast


def _words(value: Any) -> tuple[str, ...]:
    if not isinstance(value, list) or not value or not value[0]:
        raise ValueError(
            'It must be a list of words, since no shell splits it: ["{job_dir}/model", "{input}"].'
        )
    return tuple(map(_word, value))


def _word(value: Any) -> str:
    if isinstance(value, bool) or not isinstance(value, str | int | float) or "\0" in str(value):
        raise ValueError(f"{value!r} must be text in quotes, or a number.")
    return str(value)


def _function(value: Any) -> str:
    module, _, name = values.text(value).rpartition(":")
    if not module or not name.isidentifier():
        raise ValueError('Write "model.py:forecast" for a file, or "package.module:forecast".')
    return value


def _inside(value: Any) -> str:
    name = _word(values.text(value))
    if os.path.isabs(name) or ".." in Path(name).parts or os.path.normpath(name) == LOG:
        raise ValueError(f"{name!r} must be a name inside the member's folder, and not {LOG}.")
    return os.path.normpath(name)


def _files(value: Any) -> dict[str, str]:
    """Return the sources by their names in the member's folder. In a list, each keeps its own name."""
    if isinstance(value, Mapping):
        pairs = list(value.items())
    else:
        pairs = [(Path(source).name, source) for source in values.texts(value)]
    files = {_inside(name): _word(values.text(source)) for name, source in pairs}
    if len(files) < len(pairs):
        raise ValueError('Two files would get one name. Name them in a table: { "a.nc" = "forcing/a.nc" }.')
    return files


def _variables(value: Any) -> dict[str, str]:
    if not isinstance(value, Mapping) or any(not name or {"=", "\0"} & set(name) for name in value):
        raise ValueError('It must be a table of variables, such as { OMP_NUM_THREADS = "4" }.')
    return {name: _word(text) for name, text in value.items()}


KEYS: dict[str, values.Parser] = {
    "command": _words,
    "python": _function,
    "input": _inside,
    "output": _inside,
    "predictions": _inside,
    "history": _inside,
    "templates": _files,
    "links": _files,
    "env": _variables,
    "timeout": values.duration,
    "retries": values.integer(0),
    "min_members": values.integer(2),
}


@dataclass(frozen=True)
class UserModel:
    place: str  # begins a message
    job_dir: Path  # absolute
    command: tuple[str, ...] = ()
    python: str = ""
    input: str = ""
    output: str = ""
    predictions: str = ""
    history: str = ""
    templates: Mapping[str, str] = field(default_factory=dict)
    links: Mapping[str, str] = field(default_factory=dict)
    env: Mapping[str, str] = field(default_factory=dict)
    timeout: float | None = None
    retries: int = 1
    min_members: int | None = None

    def words(self, known: Known) -> list[str]:
        """A program's path is relative to the job file like any other, unless it is a template or a link."""
        program, *arguments = (fill(word, known, f"{self.place} command") for word in self.command)
        if "/" in program and not self._furnished(program, known):
            program = str(self.job_dir / os.path.expanduser(program))
        return [program, *arguments]

    def variables(self, known: Known) -> dict[str, str]:
        return {name: fill(text, known, f"{self.place} env.{name}") for name, text in self.env.items()}

    def restart(self, key: str, known: Known, several: bool) -> str:
        """Return the name of the input or the output: a folder's, if a member has `several` files."""
        name = getattr(self, key) or (key if several else f"{key}.nc")
        return self._name(key, name, known)

    def predicted(self, known: Known) -> str:
        """Return the name of the predictions in the member's folder."""
        return self._name("predictions", self.predictions, known)

    def history_name(self, known: Known) -> str:
        """Return the name or the glob of the history in the member's folder."""
        return self._name("history", self.history, known)

    def sources(self, key: str, known: Known) -> dict[str, Path]:
        """Return the templates or the links, by their names in the member's folder."""
        return {
            self._name(key, name, known): self.job_dir
            / os.path.expanduser(fill(source, known, f"{self.place} {key}"))
            for name, source in getattr(self, key).items()
        }

    def uses(self, *placeholders: str) -> bool:
        """Tell whether a name of a file that must exist beforehand depends on any of these."""
        texts = [*self.links.values(), *self.templates.values(), *self.command[:1]]
        return any(names_in(text).intersection(placeholders) for text in texts)

    def furnish(self, folder: Path, known: Known) -> None:
        """Put the filled templates and the links into a member's folder."""
        if self.predictions:
            (folder / self.predicted(known)).parent.mkdir(parents=True, exist_ok=True)
        for name, source in self.sources("templates", known).items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).write_bytes(self._filled(source, known))
            (folder / name).chmod(source.stat().st_mode & 0o777 | 0o200)  # a template may be a script
        for name, source in self.sources("links", known).items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).symlink_to(source)

    def check(self, known: Known, restarts: Sequence[str]) -> None:
        """Refuse what would fail in a forecast whose inputs and outputs are `restarts`."""
        templates, links = self.sources("templates", known), self.sources("links", known)
        for source in templates.values():
            self._filled(source, known)
        for source in links.values():
            if not source.exists():
                raise InputError(
                    f"{self.place} links: {source} does not exist, and cycle {known['cycle']} needs it. "
                    "Check the name, which is relative to the job file, or run fewer cycles."
                )
        names = [*templates, *links, *{*restarts, *([self.predicted(known)] if self.predictions else [])}]
        for name in [*templates, *links]:
            # Writing through a link would change the user's own file.
            if sum(Path(other).is_relative_to(name) for other in names) > 1:
                raise InputError(
                    f"{self.place}: {name} in the member's folder is claimed twice among templates, links, "
                    "input, output and predictions. Give each a name of its own."
                )
        if self.predictions and known["output"] != self.predicted(known) == known["input"]:
            raise InputError(f"{self.place} predictions names the model's input. Name a file that it writes.")
        if self.history and self._furnished(self.history_name(known), known):
            raise InputError(f"{self.place} history names a template or a link. Name a file that it writes.")
        self.variables(known)
        if self.command:
            self._check_program(known)

    def _furnished(self, name: str, known: Known) -> Path | None:
        """Return the template or the linked file that a name in the member's folder stands for."""
        for own, source in (self.sources("templates", known) | self.sources("links", known)).items():
            if Path(name).is_relative_to(own):
                return source / Path(name).relative_to(own)
        return None

    def _check_program(self, known: Known) -> None:
        program, script, *_ = *self.words(known), ""
        if "/" in program:
            found = self._furnished(program, known) or Path(program)
        else:
            found = Path(shutil.which(program, path=self.variables(known).get("PATH")) or os.devnull)
        if not found.is_file():
            raise InputError(
                f'{self.place} command: there is no program {program}. Write "{{job_dir}}/NAME" for one that '
                "lies beside the job file."
            )
        if not os.access(found, os.X_OK):
            raise InputError(
                f"{self.place} command: {found} is not executable. Make it so with chmod +x, or put its "
                "interpreter first."
            )
        is_script = re.fullmatch(r"(?!-)(.*/)?[^\s/]+\.(py|sh|jl|R|pl)", script)
        if is_script and not (
            self._furnished(script, known) or (os.path.isabs(script) and os.path.exists(script))
        ):
            raise InputError(
                f"{self.place} command: there is no script {script}. It runs in the member's folder, "
                'so write "{job_dir}/NAME" for one that lies beside the job file.'
            )

    def _name(self, key: str, name: str, known: Known) -> str:
        try:
            return _inside(fill(name, known, f"{self.place} {key}"))
        except InputError:
            raise
        except ValueError as cause:
            raise InputError(f"{self.place} {key}: {cause}") from None

    def _filled(self, source: Path, known: Known) -> bytes:
        """Every byte outside a placeholder stays as it is, whatever the encoding and the line ends."""
        try:
            with source.open("rb") as file:
                content = file.read(_LARGEST_TEMPLATE + 1)
        except OSError as cause:
            raise InputError(
                f"{self.place} templates: {source} cannot be read: {cause.strerror}. Check the name, which "
                "is relative to the job file."
            ) from None
        if len(content) > _LARGEST_TEMPLATE or b"\0" in content:
            raise InputError(
                f"{self.place} templates: {source} is binary, in UTF-16, or over 16 MB long. Save it as "
                "plain text, or put it under links."
            )
        return os.fsencode(fill(os.fsdecode(content), known, str(source)))


def parse_model(table: Mapping[str, Any] | None, job: Path) -> UserModel:
    place, parsed = f"{job}: [model]", {}
    for name, value in (table or {}).items():
        if name not in KEYS:
            raise unknown_key(name, KEYS, place, "run")
        parsed[name] = values.parsed(KEYS[name], value, f"{place} {name}")
    if ("command" in parsed) == ("python" in parsed):
        raise InputError(
            f'{place} needs one of command = ["PROGRAM", "{{input}}", "{{output}}"] and '
            'python = "model.py:forecast", and not both.'
        )
    for name in ("input", "output"):
        if name in parsed and "python" in parsed:
            raise InputError(
                f"{place} {name} does nothing for a Python function, which gets arrays. Remove it."
            )
    return UserModel(place, Path(os.path.abspath(job.parent)), **parsed)
