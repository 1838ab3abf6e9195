"""Topologies and scenarios as TOML, laid out for a person to edit: one node a line."""

import json
import re
from collections.abc import Mapping
from typing import Any

_ITEMS_PER_LINE = 5


def as_toml(document: Mapping[str, Any], comments: Mapping[tuple[str, ...], str] | None = None) -> str:
    """Each of the `comments` goes on the line above its (key,), (table,) or (table, key)."""
    above = {place: f"# {_printable(comment)}\n" for place, comment in (comments or {}).items()}
    lines = [
        above.get((key,), "") + f"{_key(key)} = {_wrapped(value)}"
        for key, value in document.items()
        if not isinstance(value, Mapping)
    ]
    for name, table in document.items():
        if isinstance(table, Mapping):
            lines += [
                "",
                above.get((name,), "") + f"[{_key(name)}]",
                *(
                    above.get((name, key), "") + f"{_key(key)} = {_inline(value)}"
                    for key, value in table.items()
                ),
            ]
    return "\n".join(lines) + "\n"


def _key(key: str) -> str:
    return key if re.fullmatch(r"[A-Za-z0-9_-]+", key) else _inline(key)


def _wrapped(value: object) -> str:
    if not isinstance(value, list) or len(value) <= _ITEMS_PER_LINE:
        return _inline(value)
    rows = (value[k : k + _ITEMS_PER_LINE] for k in range(0, len(value), _ITEMS_PER_LINE))
    return "[\n" + "".join(f"  {_inline(row)[1:-1]},\n" for row in rows) + "]"


def _inline(value: object) -> str:
    if isinstance(value, Mapping):
        pairs = ", ".join(f"{_key(key)} = {_inline(item)}" for key, item in value.items() if item is not None)
        return f"{{ {pairs} }}" if pairs else "{}"
    if isinstance(value, list):
        return f"[{', '.join(map(_inline, value))}]"
    return json.dumps(value, ensure_ascii=False)


def _printable(comment: str) -> str:
    """A comment may hold a user's name for a target, which must not end it."""
    return "".join(letter if letter.isprintable() else "?" for letter in comment)
