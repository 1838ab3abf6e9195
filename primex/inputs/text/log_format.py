"""What a user can declare about a log that the log cannot say itself."""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from numbers import Real
from pathlib import Path
from typing import Any

from primex.errors import InputError, listed, quoted, unknown
from primex.inputs.text.header import Renames, alternatives
from primex.inputs.text.times import TIME_UNITS
from primex.options import Options, option_name

_PER_FILE = ("columns", "time_unit", "angle_unit", "bearing_from", "header", "missing")


@dataclass(frozen=True)
class LogFormat:
    """How a log is written, for the `log_format` of `simulate`, `fit` and `smooth`.

    Each field but the last two is the command-line option of the same name. For example:
    `LogFormat(columns={"time": "stamp"}, time_unit="ms", missing=[-1])`.
    """

    columns: Renames = field(default_factory=dict)
    """Maps primex's name for a column to the file's name, or to a list of alternatives."""
    time_unit: str | None = None
    """One of s, ms, us and ns. None goes by the header, or else by the size of the first time."""
    angle_unit: str | None = None
    """Either radians or degrees. None goes by the header, or else means radians."""
    bearing_from: str = "x"
    """Either x (counter-clockwise from the sensor's heading) or north (clockwise from +y)."""
    group_within: float = 0.0
    """Rows up to this many seconds after a step's first row join that step."""
    lateness: float = 0.5
    """How many seconds a step of live input stays open."""
    header: Sequence[str] = ()
    """The column names of a log that has no header."""
    missing: Sequence[str | float] = ()
    """The numbers or words that stand for no reading."""
    files: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    """Fields for one file alone, under its path or its name: `{"log.csv": {"time_unit": "ms"}}`."""
    aliases: Mapping[str, str] = field(default_factory=dict)
    """Second names of nodes. A run fills these in from its topology."""

    def __post_init__(self) -> None:
        table = Options({option_name(name): value for name, value in vars(self).items()}, "")
        table.choice("--time-unit", TIME_UNITS, "s")
        table.choice("--angle-unit", ("radians", "degrees"), "radians")
        table.choice("--bearing-from", ("x", "north"))
        table.number("--group-within", minimum=0, maximum=1e6)
        table.number("--lateness", minimum=0, maximum=1e6)
        header = table.get("--header", ())
        header = [name.strip() for name in header.split(",")] if isinstance(header, str) else header
        missing = table.get("--missing", ())
        missing = [missing] if isinstance(missing, str | Real) else missing
        for field_name, values in (("header", header), ("missing", missing)):
            if not isinstance(values, Iterable):
                table.fail(option_name(field_name), f"expected a list, got {quoted(values)}.")
            object.__setattr__(self, field_name, values)
        for ours, theirs in Options(self.columns, "columns").values.items():
            if not isinstance(theirs, Iterable) or not all(isinstance(name, str) for name in (ours, *theirs)):
                raise InputError(
                    f'columns: {quoted(theirs)} is not a name. Write them as {{"time": "stamp"}}.'
                )
        for file in Options(self.files, "files").values:
            own = Options(self.files[file], "files", file).values
            for name in own.keys() - _PER_FILE:
                raise InputError(f"files: {unknown('field', name, _PER_FILE)}")
            LogFormat(**own)

    def check_files(self, inputs: Sequence[str]) -> None:
        for name in self.files:
            if not any(names_file(name, source) for source in inputs):
                raise InputError(
                    f"an option is given for the file {quoted(name)}, which is not among the logs "
                    f"({listed(inputs) or 'there are none'}). Name it as --measurements or --truth does."
                )

    def for_file(self, source: str) -> "LogFormat":
        """A file's own column names and missing values add to the general ones. The others replace them."""
        format = self
        for name, fields in self.files.items():
            if names_file(name, source):
                own = LogFormat(**fields)
                columns = dict(format.columns)
                for ours, theirs in own.columns.items():
                    columns[ours] = [*alternatives(columns.pop(ours, ())), *alternatives(theirs)]
                added = {"columns": columns, "missing": [*format.missing, *own.missing]}
                format = replace(format, **{**fields, **added})
        return format


def names_file(name: str, source: str) -> bool:
    """Whether `name` is a file's path, however written, or its last part."""
    return name == Path(source).name or os.path.abspath(name) == os.path.abspath(source)  # noqa: PTH100
