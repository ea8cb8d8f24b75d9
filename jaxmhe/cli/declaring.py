"""Turning a declaration in `app.py` into a Typer command that imports its work only when it runs."""

import dataclasses
import inspect
import re
from collections.abc import Callable
from importlib import import_module
from itertools import pairwise
from pathlib import Path
from typing import Any

import typer
from typer.core import TyperCommand

from jaxmhe.cli import runtime
from jaxmhe.cli.console import say

_NUMBER = re.compile(r"[\d.]+(e-?\d+)?")


class _Command(TyperCommand):
    """Adds two rules to Typer's.

    `--resample 60` stands for `--resample --sample-time 60`, since Typer has no option whose value is optional. And an
    option that takes one COLUMN refuses a second, where Typer would keep the last.
    """

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:  # the context's class depends on Typer's release
        words: list[str] = []
        for argument in args:
            parts = argument.split("=", 1) if argument.startswith("--resample=") else [argument]
            for word in parts:
                if words[-1:] == ["--resample"] and _NUMBER.fullmatch(word) and not Path(word).exists():
                    words.append("--sample-time")
                words.append(word)
        for option in self.params:
            if option.metavar == "COLUMN" and not option.multiple:
                _require_one_column(option.opts[0], words)
        return super().parse_args(ctx, words)


def _require_one_column(flag: str, words: list[str]) -> None:
    columns = [value for word, value in pairwise(words) if word == flag]
    columns += [word.removeprefix(f"{flag}=") for word in words if word.startswith(f"{flag}=")]
    if len(set(columns)) > 1:
        say(f"Error: {flag} takes one column, but it is given {' and '.join(map(repr, columns))}. Keep one of them.")
        raise typer.Exit(1)


def declare_command(app: typer.Typer, *examples: str) -> Callable[[Callable[..., None]], None]:
    """A decorator for a function `_name` that has only a signature and a docstring.

    The command `name` calls `run` in the module `jaxmhe.cli.name` with those parameters. A parameter that is a
    dataclass is a group of options, one for each field.
    """

    def register(declaration: Callable[..., None]) -> None:
        name = declaration.__name__.lstrip("_")
        groups: dict[str, type] = {}
        options: list[inspect.Parameter] = []
        for parameter in inspect.signature(declaration).parameters.values():
            if isinstance(parameter.annotation, type) and dataclasses.is_dataclass(parameter.annotation):
                groups[parameter.name] = parameter.annotation
                options += inspect.signature(parameter.annotation).parameters.values()
            else:
                options.append(parameter)

        def command(**values: object) -> None:
            with runtime.running():
                for group_name, group in groups.items():
                    fields = {field.name: values.pop(field.name) for field in dataclasses.fields(group)}
                    values[group_name] = group(**fields)
                import_module(f"jaxmhe.cli.{name}").run(**values)

        # Typer finds a command's options in these two.
        keywords = [option.replace(kind=option.KEYWORD_ONLY) for option in options]
        vars(command)["__signature__"] = inspect.Signature(keywords)
        command.__annotations__ = {option.name: option.annotation for option in options}

        epilog = "\n\n".join(["Examples:", *examples])
        app.command(name, cls=_Command, help=declaration.__doc__, epilog=epilog)(command)

    return register
