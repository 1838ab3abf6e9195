"""A last line without a newline: did an editor leave the newline out, or did the logger die in the line?"""

import re
from collections.abc import Container, Sequence

from primex.errors import quoted
from primex.inputs.text.cells import BadCell

_EVIDENCE = 3
"""Earlier rows. Fewer could share their length by chance."""
_WHOLE = re.compile(r"-?[1-9][0-9]{0,19}")
_REMEDY = "If the line is whole, end it with a newline."


def judge(
    cells: list[str], recent: Sequence[list[str]], fewest_cells: int, used: Container[int], sensor: list[int]
) -> str:
    """Raise `BadCell` for a line that shows a cut. Of one that only may be cut, return what to say.

    `used` and `sensor` are positions of columns: those that are read, and the one that names the sensor.
    """
    last = len(cells) - 1
    cell = cells[-1]
    if recent and len(cells) < fewest_cells:
        raise BadCell(f"it has fewer cells than any row before it. {_REMEDY}")
    if last not in used:
        return ""
    if sensor == [last]:
        doubtful = any(row[last] != cell and row[last].startswith(cell) for row in recent)
    else:
        alike = [row for row in recent if all(row[k] == cells[k] for k in sensor if k < last)]
        earlier = [row[last] for row in alike or recent]
        if alike and _is_stub(cell, earlier):
            raise BadCell(
                f"{quoted(cell)} is only the start of a value like {quoted(earlier[-1])}. {_REMEDY}"
            )
        doubtful = _is_short(cell, earlier)
    said = f"the last line has no newline, so {quoted(cell)} may be cut off. It is used. {_REMEDY}"
    return said if doubtful else ""


def _is_stub(cell: str, earlier: Sequence[str]) -> bool:
    """Whether a number is, near enough, the first digits of the last few in its place: 117 after 1180.55."""
    wholes = [_parts(other)[0] for other in earlier if other][-_EVIDENCE:]
    if len(wholes) < _EVIDENCE or not all(map(_WHOLE.fullmatch, (cell, *wholes))):
        return False
    digits = int(cell)
    return all(
        len(whole) > len(cell) and abs(int(whole[: len(cell)]) - digits) <= abs(digits) / 10
        for whole in wholes
    )


def _is_short(cell: str, earlier: Sequence[str]) -> bool:
    """Whether a value has fewer digits than those before it, so that it may have lost some."""
    if not earlier:
        return False
    decimals = _parts(cell)[1]
    if decimals is None:
        return len(cell) < len(earlier[-1])
    return len(decimals) < min(len(_parts(other)[1] or "") for other in earlier)


def _parts(cell: str) -> tuple[str, str | None]:
    whole, mark, decimals = cell.replace(",", ".").rpartition(".")
    return (whole, decimals) if mark else (cell, None)
