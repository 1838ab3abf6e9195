"""What a user can declare about a log that the log cannot say itself."""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from numbers import Real
from pathlib import Path
from typing import Any, ClassVar

from primex.errors import InputError, listed, quoted, unknown
from primex.inputs.text.dates import TimeFormat
from primex.inputs.text.header import Renames, alternatives, column_key
from primex.inputs.text.selection import conditions, path_of
from primex.inputs.text.times import TIME_UNITS
from primex.options import Options, option_name

_PER_FILE = (
    "columns",
    "time_unit",
    "angle_unit",
    "bearing_from",
    "header",
    "missing",
    "time_format",
    "where",
)

TRUTH = "truth"
"""Among the names of files, it stands for the truth, which may be in the same file as the readings."""
_SPEED_OF_LIGHT = 299_792_458.0


@dataclass(frozen=True)
class LogFormat:
    """How a log is written, for the `log_format` of `simulate`, `fit` and `smooth`.

    Each field but `files` and `aliases` is the command-line option of the same name. For example:
    `LogFormat(columns={"time": "stamp"}, time_unit="ms", missing=[-1])`.
    """

    columns: Renames = field(default_factory=dict)
    """Maps primex's name for a column to the file's name or path, to alternatives, or to "" to ignore it."""
    time_unit: str | None = None
    """One of s, ms, us and ns. None goes by the header, or else by the size of the first time."""
    angle_unit: str | None = None
    """Either radians or degrees. None goes by the header, or else means radians."""
    bearing_from: str = "x"
    """x (counter-clockwise from the sensor's heading), north (clockwise from +y) or heading (clockwise)."""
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
    time_format: str | None = None
    """A `strptime` pattern, for times that could be read in more than one way."""
    where: Sequence[str] = ()
    """Conditions such as "valid=1" or "status!=stale". Only the rows that meet them are used."""
    signal_speed: float = _SPEED_OF_LIGHT
    """In m/s. It turns times of arrival into distances."""

    is_own: ClassVar[bool] = False

    def __post_init__(self) -> None:
        table = Options({option_name(name): value for name, value in vars(self).items()}, "")
        table.choice("--time-unit", TIME_UNITS, "s")
        table.choice("--angle-unit", ("radians", "degrees"), "radians")
        table.choice("--bearing-from", ("x", "north", "heading"))
        table.number("--signal-speed", positive=True)
        table.number("--group-within", minimum=0, maximum=1e6)
        table.number("--lateness", minimum=0, maximum=1e6)
        header = table.get("--header", ())
        header = [name.strip() for name in header.split(",")] if isinstance(header, str) else header
        missing = table.get("--missing", ())
        missing = [missing] if isinstance(missing, str | Real) else missing
        where = table.get("--where", ())
        where = [where] if isinstance(where, str) else where
        for field_name, values in (("header", header), ("missing", missing), ("where", where)):
            if not isinstance(values, Iterable):
                table.fail(option_name(field_name), f"expected a list, got {quoted(values)}.")
            object.__setattr__(self, field_name, values)
        conditions(self.where)
        if self.time_format is not None:
            TimeFormat(str(self.time_format))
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

    @property
    def paths(self) -> list[str]:
        """The columns that the options name."""
        renamed = [path for theirs in self.columns.values() for path in alternatives(theirs)]
        return [*renamed, *map(path_of, self.where)]

    def paths_of(self, name: str) -> list[str]:
        """What `--column` calls this column of ours, in any file. Ignoring it does not count."""
        every = [self.columns, *(own.get("columns", {}) for own in self.files.values())]
        theirs = (own[ours] for own in every for ours in own if column_key(ours) == name)
        return [path for each in theirs for path in alternatives(each) if path]

    def check_files(self, inputs: Sequence[str]) -> None:
        for name in self.files:
            if not any(names_file(name, source) for source in inputs):
                raise InputError(
                    f"an option is given for the file {quoted(name)}, which is not among the logs "
                    f"({listed(inputs) or 'there are none'}). Name it as --measurements or --truth does."
                )

    def for_file(self, source: str) -> "LogFormat":
        """A file's own names, missing values and conditions on other columns add to the general ones.

        The others replace them.
        """
        format = self
        for name, fields in self.files.items():
            if names_file(name, source):
                own = LogFormat(**fields)
                columns = dict(format.columns)
                for ours, theirs in own.columns.items():
                    columns[ours] = [*alternatives(columns.pop(ours, ())), *alternatives(theirs)]
                kept = [text for text in format.where if path_of(text) not in conditions(own.where)]
                missing = [*format.missing, *own.missing]
                added = {"columns": columns, "missing": missing, "where": [*kept, *own.where]}
                format = replace(format, **{**fields, **added})
        return format


class OwnFormat(LogFormat):
    """That of a run folder's tables, whose names stay as they were stored, even `NA` or `1.0`."""

    is_own = True


def names_file(name: str, source: str) -> bool:
    """Whether `name` is a file's path, however written, or its last part."""
    return name == Path(source).name or os.path.abspath(name) == os.path.abspath(source)  # noqa: PTH100
