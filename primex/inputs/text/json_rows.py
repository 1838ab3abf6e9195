"""Rows as JSON objects: one a line, or all in an array."""

import json
import re
from collections.abc import Iterator

from primex.inputs.text.keyed_rows import Keyed
from primex.inputs.text.lines import Lines

_DECODER = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str)
_BETWEEN = re.compile(r"[\s,\[\]]*")
_NO_OBJECT = (
    'not a JSON object for one row. Write one a line or an array of them, such as {"time": 0, "sensor": "a", '
    '"range": 1.5}; in pandas, orient="records".'
)


def is_json(line: str) -> bool:
    return bool(re.match(r"\s*+(\{|\[\s*+(\{|\]|$))", line))


def json_rows(lines: Lines) -> Iterator[Keyed]:
    return _in_array(lines) if lines.peek(1)[0].lstrip().startswith("[") else _one_a_line(lines)


def _one_a_line(lines: Lines) -> Iterator[Keyed]:
    for line in lines:
        if line.lstrip().startswith(("#", "%")):
            continue
        try:
            row = _DECODER.decode(line)
        except (ValueError, RecursionError):
            row = None
        if isinstance(row, dict) and not (row and all(isinstance(v, dict | list) for v in row.values())):
            yield row
        else:
            lines.refuse_row(_NO_OBJECT)


def _in_array(lines: Lines) -> Iterator[Keyed]:
    numbers = []
    parts = []
    if lines.live:
        lines.warn(
            "a JSON array is read only when it ends. To track as rows come, write one object a line.", 1
        )
    for line in lines:
        numbers.append(lines.number)
        parts.append(line)
    text = "".join(parts)
    end = 0
    counted = 0
    breaks = 0
    while (gap := _BETWEEN.match(text, end)) and (start := gap.end()) < len(text):
        breaks = breaks + text.count("\n", counted, start)
        counted = start
        lines.number = numbers[breaks]
        try:
            row, end = _DECODER.raw_decode(text, start)
        except (ValueError, RecursionError):
            row = None
        if not isinstance(row, dict):
            if text.find("}", start) >= 0 or not lines.may_be_cut:
                lines.fail(_NO_OBJECT)
            break
        yield row
    if not text.rstrip().endswith("]"):
        lines.warn("the array is never closed, so it seems cut off. Its whole rows are used.")
