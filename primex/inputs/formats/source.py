"""What the formats share: the choice among a file's parts, and one message for whatever a library raises."""

import contextlib
import itertools
from collections.abc import Callable, Collection, Iterator
from typing import NamedTuple

from primex.errors import InputError, Listing, listed, quoted
from primex.inputs.text.log_format import LogFormat
from primex.inputs.text.names import loosely
from primex.inputs.text.selection import conditions

_PARTS_SHOWN = 40


class Request(NamedTuple):
    anchors: tuple[str, ...]
    """A header has one of these columns."""
    format: LogFormat


def chosen(
    source: str, kind: str, parts: Collection[str], contents: Callable[[str], str], format: LogFormat
) -> list[str]:
    """The topics or sheets that `--where` names, or the only one. If it is neither, they are listed."""
    condition = conditions(format.where).get(kind)
    names = [name for name in parts if condition is None or condition.holds(name)]
    wanted = condition.wanted if condition else ()
    absent = [name for name in wanted if loosely(name) not in map(loosely, parts)]
    if names and not absent and (condition or len(names) == 1):
        return names
    problem = f"it has no {kind} {quoted(absent[0])}, so " if absent else ""
    lines = [f"{quoted(name)}: {contents(name)}" for name in itertools.islice(parts, _PARTS_SHOWN)]
    if others := [*map(quoted, parts)][_PARTS_SHOWN:]:
        lines.append(f"and {listed(others, _PARTS_SHOWN**2)}")
    raise Listing(f"{source}: {problem}choose a {kind} with --where {kind}=NAME. It has:", lines)


@contextlib.contextmanager
def reading(source: str, what: str, remedy: str) -> Iterator[None]:
    """A damaged file can make a parser raise anything, and one written in Rust even panic."""
    try:
        yield
    except (InputError, KeyboardInterrupt, SystemExit, GeneratorExit):
        raise
    except BaseException as error:
        cause = " ".join(str(error).split()) or type(error).__name__
        raise InputError(f"{source}: cannot read it as {what}: {quoted(cause)}. {remedy}") from None
