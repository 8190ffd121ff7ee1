"""How a setting is declared: a dataclass field that carries its parser and its help."""

from dataclasses import dataclass, field, fields
from functools import cache
from typing import Any

from parsmenkf.settings.values import Parser, parsed

EVERY_JOB = ("twin", "analyze", "run")


@dataclass(frozen=True)
class Option:
    default: Any
    parser: Parser
    metavar: str  # empty for a switch; ends in "..." where the flag takes several words
    help: str
    commands: tuple[str, ...]

    def parse(self, value: Any, place: str) -> Any:
        return parsed(self.parser, value, place)


def option(
    default: Any, parser: Parser, metavar: str, help: str, commands: tuple[str, ...] = EVERY_JOB
) -> Any:
    return field(default=default, metadata={"option": Option(default, parser, metavar, help, commands)})


@cache
def options_of(settings: Any, command: str | None = None) -> dict[str, Option]:
    """Return the options of a settings class by name: all of them, or those that a command takes."""
    declared = {item.name: item.metadata["option"] for item in fields(settings) if "option" in item.metadata}
    return {name: item for name, item in declared.items() if command is None or command in item.commands}


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")
