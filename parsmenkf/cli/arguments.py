"""The command line's grammar. It imports no numerical library, so --help answers at once."""

import argparse
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NoReturn

from parsmenkf.errors import InputError, suggest
from parsmenkf.settings import values
from parsmenkf.settings.job import Settings
from parsmenkf.settings.option import Option, flag, options_of
from parsmenkf.settings.presets import PRESETS
from parsmenkf.settings.start import Perturbation, Simulation
from parsmenkf.settings.study import MEASURE, Study
from parsmenkf.version import VERSION
from parsmenkf.wording import listed

COMMANDS = {
    "twin": "Run a twin experiment with a built-in model.",
    "analyze": "Analyse an ensemble in NetCDF files once.",
    "run": "Cycle forecasts and analyses with your own model.",
    "inspect": "Show how an ensemble's files are understood, and what can be observed.",
    "perturb": "Make an ensemble from one state, by adding smooth noise.",
    "simulate": "Make observations of a truth, through the operators of analyze.",
    "observations": "Print observations as they were understood, as CSV.",
    "example": "Write a small job to start from.",
    "report": "Draw a finished or running job's figures, and put them on one page.",
    "scaling": "Time your own job, an analysis or a twin on several numbers of ranks.",
    "doctor": "Name the MPI, BLAS and threads in use, and test them across the ranks.",
}
_SETTINGS: dict[str, type] = dict.fromkeys(("twin", "analyze", "run", "inspect"), Settings) | {
    "perturb": Perturbation,
    "simulate": Simulation,
    "scaling": Study,
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message[0].upper()}{message[1:]}. See '{self.prog} --help'.")


def parse(words: Sequence[str]) -> tuple[argparse.Namespace, dict[str, Any]]:
    """Return the command with its operands, and the settings that were given as flags."""
    if not words or (words[0].startswith("-") and words[0] not in ("-h", "--help", "--version")):
        words = ["twin", *words]
    if words[0] == MEASURE and len(words) == 2:
        return argparse.Namespace(command=MEASURE, folder=Path(words[1])), {}
    if not words[0].startswith("-") and words[0] not in COMMANDS:
        raise InputError(f"There is no command {words[0]!r}. {suggest(words[0], COMMANDS)}")
    parser, commands = _parsers()
    arguments, unknown = parser.parse_known_args(words)
    options = command_options(arguments.command)
    if unknown:
        word = unknown[0].partition("=")[0]
        raise InputError(
            f"{arguments.command} does not take {word!r}. {_hint(word, arguments.command, commands)}"
        )
    if arguments.command == "twin" and arguments.preset not in PRESETS:
        raise InputError(f"There is no preset {arguments.preset!r}. {suggest(arguments.preset, PRESETS)}")
    given = {name: value for name, value in vars(arguments).items() if name in options}
    return arguments, {name: options[name].parse(value, flag(name)) for name, value in given.items()}


def _hint(word: str, command: str, commands: Mapping[str, argparse.ArgumentParser]) -> str:
    if not word.startswith("--"):
        return "Leave it out."
    flags = {name: list(parser._option_string_actions) for name, parser in commands.items()}
    if owners := [name for name in flags if word in flags[name]]:
        return f"It is an option of {listed(owners)}."
    own = [name for name in flags[command] if word.startswith("--no") or not name.startswith("--no-")]
    return suggest(word, own, f"See 'parsmenkf {command} --help'.")


def command_options(command: str) -> dict[str, Option]:
    return options_of(_SETTINGS[command], command) if command in _SETTINGS else {}


def _parsers() -> tuple[argparse.ArgumentParser, Mapping[str, argparse.ArgumentParser]]:
    """Return the program's parser, and each command's."""
    parser = _Parser(
        prog="parsmenkf",
        description="An MPI-parallel ensemble Kalman filter. With no command it runs 'twin demo'.",
        epilog="Exit status: 0 done, 2 bad input or settings, 75 stopped with a checkpoint, 1 any other.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"parsmenkf {VERSION}")
    choices = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    commands = {
        name: choices.add_parser(name, help=text, description=text, allow_abbrev=False)
        for name, text in COMMANDS.items()
    }
    commands["twin"].add_argument(
        "preset",
        nargs="?",
        default="demo",
        metavar="PRESET",
        help=f"{', '.join(PRESETS)}. Default: demo. A preset's own settings replace the defaults below.",
    )
    commands["run"].add_argument("job", type=Path, metavar="JOB.toml", help="The job file.")
    commands["observations"].add_argument("files", nargs="*", metavar="FILE", help="Quoted globs work.")
    commands["example"].add_argument("folder", type=Path, metavar="DIR", help="A new or empty folder.")
    commands["example"].add_argument(
        "--model",
        choices=("toy", "veros"),
        default="toy",
        help="A toy sea, the default, or the ocean model Veros.",
    )
    commands["report"].add_argument("folder", type=Path, metavar="DIR", help="The job's output folder.")
    commands["report"].add_argument(
        "--variables",
        dest="drawn",
        metavar="A,B",
        help="Draw these. Default: up to 12 of those that changed.",
    )
    commands["inspect"].add_argument("files", nargs="*", metavar="FILE", help="The same as --ensemble.")
    commands["inspect"].add_argument("--json", action="store_true", help="Print all findings, for programs.")
    commands["perturb"].add_argument("files", nargs="+", metavar="FILE", help="The state's file or files.")
    for name in ("analyze", "inspect", "perturb", "simulate", "observations"):
        commands[name].add_argument("--job", type=Path, metavar="JOB.toml", help="Read this job file too.")
    for name, command in commands.items():
        for key, option in command_options(name).items():
            _add_flag(command, key, option)
    return parser, commands


def described(option: Option) -> str:
    """Return an option's help with its default."""
    if not option.metavar or option.default in (None, ()):
        return option.help
    default = option.default
    shown = ",".join(map(str, default)) if isinstance(default, tuple) else default
    return f"{option.help} Default: {f'{shown:g}' if isinstance(shown, float) else shown}."


def _add_flag(command: argparse.ArgumentParser, name: str, option: Option) -> None:
    form: dict[str, Any] = {"metavar": option.metavar.removesuffix("...")}
    if option.parser is values.switch:
        form = {"action": argparse.BooleanOptionalAction}  # --no-NAME overrides a job file's key
    elif option.metavar.endswith("..."):
        form |= {"action": "extend", "nargs": "+"}
    text = described(option).replace("%", "%%")
    command.add_argument(flag(name), default=argparse.SUPPRESS, help=text, **form)
