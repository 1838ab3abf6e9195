"""Records in JSON: an object or an array on each line, or laid out over many lines."""

import json
import re
from collections.abc import Iterator

from primex.inputs.text.flattening import Record
from primex.inputs.text.lines import Lines

_DECODER = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str)
_BETWEEN = re.compile(r"[\s,\[\]]*")
NO_OBJECT = (
    'not a JSON object for one row. Write one a line or an array of them, such as {"time": 0, "sensor": "a", '
    '"range": 1.5}; in pandas, orient="records".'
)


def is_json(line: str) -> bool:
    return bool(re.match(r"\s*+(\{|\[\s*+(\{|\]|$))", line))


def records_in(text: str) -> list[Record] | None:
    """The object, or the objects of the array, that a whole text is. Numbers stay as they are written."""
    try:
        content = _DECODER.decode(text)
    except (ValueError, RecursionError):
        return None
    records = content if isinstance(content, list) else [content]
    return records if all(map(_is_record, records)) else None


def _is_record(content: object) -> bool:
    """By default pandas writes a whole table as one object, with an object of row numbers for each column."""
    if not isinstance(content, dict):
        return False
    return not (content and all(isinstance(inner, dict) and "0" in inner for inner in content.values()))


def json_rows(lines: Lines) -> Iterator[Record]:
    first = lines.peek(1)[0].strip()
    is_laid_out = first == "{" or (first[0] == "[" and not (lines.live and records_in(first) is not None))
    return _laid_out(lines) if is_laid_out else _one_a_line(lines)


def _one_a_line(lines: Lines) -> Iterator[Record]:
    for line in lines:
        if line.lstrip().startswith(("#", "%")):
            continue
        if (records := records_in(line)) is None:
            lines.refuse_row(NO_OBJECT)
        yield from records or ()


def _laid_out(lines: Lines) -> Iterator[Record]:
    numbers = []
    parts = []
    if lines.live:
        lines.warn(
            "JSON over many lines is read only when it ends. To track as rows come, write one object a line.",
            1,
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
        if row is None or not _is_record(row):
            if text.find("}", start) >= 0 or not lines.may_be_cut:
                lines.fail(NO_OBJECT)
            break
        yield row
    if not text.rstrip().endswith("]" if text.lstrip().startswith("[") else "}"):
        lines.warn("the array is never closed, so it seems cut off. Its whole rows are used.")
