"""The two ways a run goes wrong, and the wording that their messages share."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """Something the user gave is wrong. The message names the place, the cause and a remedy."""


class Listing(InputError):
    """The user has to choose, and each choice gets a line of its own."""

    def __init__(self, request: str, choices: list[str]) -> None:
        super().__init__("\n  ".join([request, *choices]))
        self.request = request
        self.choices = choices


class RunError(RuntimeError):
    """A run with good input could not go on. The message says why."""


def quoted(value: object) -> str:
    """A user's value, short and free of control characters, for use in a message."""
    text = repr(value)
    return text if len(text) <= 80 else text[:77] + "..."


def listed(names: Iterable[str], most: int = 12) -> str:
    names = list(names)
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest


def unknown(what: str, name: object, known: Iterable[str]) -> str:
    """Say that a name is unknown, and what could be meant."""
    known = list(known)
    by_lower_case = {each.lower(): each for each in known}
    close = difflib.get_close_matches(str(name).lower(), by_lower_case, n=1, cutoff=0.7)
    guess = f" Did you mean {quoted(by_lower_case[close[0]])}?" if close else ""
    choices = f" Choose from: {listed(known)}." if known else " Remove it."
    return f"unknown {what} {quoted(name)}.{guess}{choices}"


def is_worth_telling(count: int) -> bool:
    """The 1st, 10th, 100th and so on, so that a fault that lasts is neither forgotten nor a flood."""
    return str(count).rstrip("0") == "1"
