"""Turning plain functions into commands, with shared option groups and one way to fail."""

import dataclasses
import inspect
import os
import sys
from collections.abc import Callable, Iterator
from typing import Any

import typer

from primex.errors import InputError, RunError

_KEYWORD = inspect.Parameter.KEYWORD_ONLY


def add_commands(app: typer.Typer, panel: str, *functions: Callable[..., None]) -> None:
    """A docstring's last paragraph is its example. A parameter that is a dataclass is a group of options."""
    for function in functions:
        text, _, example = (inspect.getdoc(function) or "").rpartition("\n\n")
        text = "\n\n".join(paragraph.replace("\n", " ") for paragraph in text.split("\n\n"))
        app.command(function.__name__.rstrip("_"), help=text, epilog=example, rich_help_panel=panel)(
            _command(function)
        )


def _command(function: Callable[..., None]) -> Callable[..., None]:
    def command(**values: Any) -> None:
        from primex_app import console

        console.set_up()
        try:
            _call(function, values)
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
