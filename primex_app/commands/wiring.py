"""Turning plain functions into commands, with shared option groups and one way to fail."""

import copy
import dataclasses
import inspect
import os
import sys
import textwrap
from collections.abc import Callable, Iterator
from typing import Any

import typer
from typer.core import TyperCommand, TyperGroup

from primex.errors import InputError, Listing, RunError, listed, quoted
from primex_app.commands.groups import EVERYDAY, SELDOM_NEEDED
from primex_app.commands.mqtt import refuse_passwords

HELP_ALL = "--help-all"
_SCREEN_COLUMNS = 80
_KEYWORD = inspect.Parameter.KEYWORD_ONLY


class Group(TyperGroup):
    def get_params(self, ctx: Any) -> list[Any]:
        return _with_bare_flags(super().get_params(ctx))


class _Command(TyperCommand):
    def get_params(self, ctx: Any) -> list[Any]:
        parameters = _with_bare_flags(super().get_params(ctx))
        return sorted(parameters, key=lambda each: getattr(each, "rich_help_panel", None) in SELDOM_NEEDED)

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        """The last value of a repeated option wins, since scripts override that way. The others are named."""
        if HELP_ALL in args:
            ctx.meta[HELP_ALL] = True
            args = ["--help"]
        refuse_passwords(words := list(args))
        rest = super().parse_args(ctx, args)
        for name, (*earlier, last) in self._single_valued(ctx, words).items():
            if unused := [quoted(value) for value in dict.fromkeys(earlier) if value != last]:
                from primex_app.reports import console

                text = f"{name} takes one value, so {quoted(last)} is used and not {listed(unused)}."
                console.say(text, "warning: ", "yellow")
        return rest

    def format_help(self, ctx: Any, formatter: Any) -> None:
        """The commands that run a network have about 45 options, so theirs shows the everyday ones."""
        options = {each.opts[0]: each for each in self.get_params(ctx) if each.name != "help"}
        if HELP_ALL in ctx.meta or not {"--truth", "--method"} <= options.keys():
            super().format_help(ctx, formatter)
            return
        names = {name: f"{name} {options[name].metavar or ''}" for name in EVERYDAY if name in options}
        others = f"{HELP_ALL} explains these and {' '.join(sorted(options.keys() - names))}"
        lines = [
            f"Usage: {ctx.command_path} [OPTIONS]",
            (self.help or "").partition("\n")[0],
            "",
            *(f"  {shown:22}{EVERYDAY[name]}" for name, shown in names.items()),
            "",
            *textwrap.wrap(others, _SCREEN_COLUMNS, break_on_hyphens=False),
            "",
            self.epilog or "",
        ]
        formatter.write("\n".join(lines))

    def _single_valued(self, ctx: Any, words: list[str]) -> dict[str, list[str]]:
        """All that was given for each such option, found by parsing as if it could be repeated."""
        options: list[Any] = [copy.copy(p) for p in self.params if p.param_type_name == "option"]
        single = [option for option in options if not (option.multiple or option.is_flag)]
        for option in single:
            option.multiple = True
        given, _, _ = TyperCommand(self.name, params=options).make_parser(ctx).parse_args(words)
        return {option.opts[0]: given[option.name] for option in single if option.name in given}


def _with_bare_flags(parameters: list[Any]) -> list[Any]:
    """Newer Typer shows `<bool>` beside a flag, as if it took a value."""
    for parameter in parameters:
        if getattr(parameter, "is_flag", False):
            parameter.metavar = ""
    return parameters


def add_commands(app: typer.Typer, panel: str, *functions: Callable[..., None]) -> None:
    """A docstring's last paragraph is its example. A parameter that is a dataclass is a group of options."""
    for function in functions:
        text, _, example = (inspect.getdoc(function) or "").rpartition("\n\n")
        text = "\n\n".join(paragraph.replace("\n", " ") for paragraph in text.split("\n\n"))
        name = function.__name__.rstrip("_")
        app.command(name, cls=_Command, help=text, epilog=example, rich_help_panel=panel)(_command(function))


def _command(function: Callable[..., None]) -> Callable[..., None]:
    def command(**values: Any) -> None:
        from primex_app.reports import console

        console.set_up()
        try:
            _call(function, values)
        except Listing as error:
            console.say(error.request, "error: ", "bold red")
            for choice in error.choices:
                console.say(f"  {choice}")
            raise typer.Exit(2) from None
        except (InputError, RunError) as error:
            console.say(str(error), "error: ", "bold red")
            raise typer.Exit(2 if isinstance(error, InputError) else 1) from None
        except BrokenPipeError:  # As in `primex monitor --json | head`.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())

    parameters = list(_flattened(function))
    command.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    command.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return command


def _flattened(target: Any) -> Iterator[inspect.Parameter]:
    for parameter in inspect.signature(target).parameters.values():
        if dataclasses.is_dataclass(parameter.annotation):
            yield from _flattened(parameter.annotation)
        else:
            yield parameter.replace(kind=_KEYWORD)


def _call(target: Any, values: dict[str, Any]) -> Any:
    return target(
        **{
            name: _call(parameter.annotation, values)
            if dataclasses.is_dataclass(parameter.annotation)
            else values[name]
            for name, parameter in inspect.signature(target).parameters.items()
        }
    )
