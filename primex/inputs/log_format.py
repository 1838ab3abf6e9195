"""What a user can declare about a log that the log cannot say itself."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from primex.inputs.cells import TIME_UNITS
from primex.options import Options, option_name


@dataclass(frozen=True)
class LogFormat:
    """Each field is the command-line option of the same name."""

    columns: Mapping[str, str] = field(default_factory=dict)
    """Our column names, mapped to the file's."""
    time_unit: str | None = None
    angle_unit: str = "radians"
    bearing_from: str = "x"
    group_within: float = 0.0
    lateness: float = 0.5

    def __post_init__(self) -> None:
        table = Options({option_name(name): value for name, value in vars(self).items()}, "")
        table.choice("--time-unit", TIME_UNITS, "s")
        table.choice("--angle-unit", ("radians", "degrees"))
        table.choice("--bearing-from", ("x", "north"))
        table.number("--group-within", minimum=0, maximum=1e6)
        table.number("--lateness", minimum=0, maximum=1e6)
