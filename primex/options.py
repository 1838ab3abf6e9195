"""Checked access to a table of user input, so that every mistake is reported with its place."""

import json
import math
from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any, NoReturn

from primex import limits
from primex.errors import InputError, quoted, unknown
from primex.registry import Member, lookup

_REQUIRED: Any = object()


def option_name(field: str) -> str:
    """The command-line option for a field: `min_new_bits` is `--min-new-bits`."""
    return "--" + field.replace("_", "-")


class Options:
    """One table of a topology or scenario. A key that is asked for with no default is required."""

    def __init__(self, values: object, source: str, path: str = "") -> None:
        self._source = source
        self._path = path
        if not isinstance(values, Mapping):
            self.fail("", f"expected a table of keys and values, got {quoted(values)}.")
        self.values: Mapping[str, Any] = values
        self._asked: dict[str, None] = {}

    def fail(self, key: str, problem: str) -> NoReturn:
        """Refuse the input, naming the file and the key."""
        raise InputError(": ".join(filter(None, (self._source, self._path_of(key), problem))))

    def has(self, key: str) -> bool:
        self._asked[key] = None
        return self.values.get(key) is not None

    def is_free(self, key: str) -> bool:
        """Whether the table has this key and no model has asked for it. A plugin may have used it first."""
        return key not in self._asked and self.has(key)

    def get(self, key: str, default: Any = _REQUIRED) -> Any:
        if self.has(key):
            value = self.values[key]
            return value.tolist() if hasattr(value, "tolist") else value
        if default is _REQUIRED:
            strays = [str(name) for name in self.values if name not in self._asked]
            found = f" (this table has {', '.join(map(quoted, strays[:6]))})" if strays else ""
            self.fail(key, f"this key is missing{found}. Add it.")
        return default

    def table(self, key: str) -> "Options":
        return self.nested(key, self.get(key))

    def nested(self, key: str, values: object) -> "Options":
        return Options(values, self._source, self._path_of(key))

    def sequence(self, key: str) -> list[Any]:
        value = self.get(key, [])
        if not isinstance(value, list | tuple):
            self.fail(key, f"expected a list, got {quoted(value)}.")
        return list(value)

    def flag(self, key: str, default: bool) -> bool:
        """Return the key's value, which must be true or false."""
        value = self.get(key, default)
        if not isinstance(value, bool):
            self.fail(key, f"expected true or false, got {quoted(value)}.")
        return value

    def choice(self, key: str, choices: Iterable[str], default: str = _REQUIRED) -> str:
        """Return the key's value, which must be one of the `choices`."""
        value = self.get(key, default)
        choices = list(choices)
        if value not in choices:
            self.fail(key, unknown("value", value, choices))
        return str(value)

    def kind(self, family: type[Member]) -> type[Member]:
        """The registered class that this table's `kind` names."""
        name = self.get("kind")
        try:
            return lookup(family, name)
        except InputError as error:
            self.fail("kind", str(error))

    def number(
        self,
        key: str,
        default: float = _REQUIRED,
        *,
        minimum: float = -limits.MAGNITUDE,
        maximum: float = limits.MAGNITUDE,
        positive: bool = False,
    ) -> float:
        """Return the key's value, which must be a finite number within the bounds."""
        if not self.has(key):
            return float(self.get(key, default))
        return self._checked(key, self.values[key], minimum, maximum, positive)

    def integer(self, key: str, default: int = _REQUIRED, *, minimum: int = 0, maximum: int = 10**15) -> int:
        """Return the key's value, which must be a whole number within the bounds."""
        value = self.number(key, default, minimum=minimum, maximum=maximum)
        if not value.is_integer():
            self.fail(key, f"expected a whole number, got {value}.")
        return int(value)

    def numbers(
        self,
        key: str,
        length: int | None = None,
        *,
        minimum: float = -limits.MAGNITUDE,
        maximum: float = limits.MAGNITUDE,
        positive: bool = False,
    ) -> list[float]:
        """Return the key's list of numbers. With a `length`, a single number is repeated that often."""
        values = self.get(key)
        if not isinstance(values, list | tuple):
            if length is None:
                self.fail(key, f"expected a list of numbers, got {quoted(values)}.")
            values = [values] * length
        if length is not None and len(values) != length:
            self.fail(key, f"has {len(values)} numbers. Give {length}, or a single number for all.")
        return [self._checked(key, value, minimum, maximum, positive) for value in values]

    def matrix(self, key: str, size: int) -> list[list[float]]:
        rows = self.get(key)
        if not (
            isinstance(rows, list | tuple)
            and len(rows) == size
            and all(isinstance(row, list | tuple) and len(row) == size for row in rows)
        ):
            self.fail(key, f"expected {size} rows of {size} numbers, got {quoted(rows)}.")
        return [[self._checked(key, v, -math.inf, math.inf, False) for v in row] for row in rows]

    def plain(self) -> dict[str, Any]:
        """A copy of the table that JSON and msgpack can carry."""
        try:
            copy: dict[str, Any] = json.loads(json.dumps(dict(self.values), default=lambda v: v.tolist()))
        except (AttributeError, TypeError, ValueError, RecursionError):
            self.fail("", "holds a value that is not a number, text, list or table. Remove it.")
        return copy

    def finish(self) -> None:
        """Refuse any key that nothing asked for."""
        for key in self.values:
            if key not in self._asked:
                self.fail("", unknown("key", key, self._asked))

    def _path_of(self, key: str) -> str:
        return ".".join(filter(None, (self._path, key)))

    def _checked(self, key: str, value: object, minimum: float, maximum: float, positive: bool) -> float:
        if isinstance(value, bool) or not isinstance(value, Real):
            self.fail(key, f"expected a number, got {quoted(value)}.")
        try:
            number = float(value)
        except OverflowError:
            number = math.inf
        if not math.isfinite(number):
            self.fail(key, f"must be a finite number, got {quoted(value)}.")
        if positive and number <= 0:
            self.fail(key, f"must be above 0, got {value}. Give a positive number.")
        if number < minimum:
            self.fail(key, f"must be at least {minimum:g}, got {value}.")
        if number > maximum:
            self.fail(key, f"must be at most {maximum:g}, got {quoted(value)}.")
        return number
