"""A bound on how deep a file's tables and lists go, for parsers and printers that recurse."""

import re

DEEPEST = 32
TOO_DEEP = f"it is nested more than {DEEPEST} deep"
# Everything in TOML but its dots, and the marks that end a key or a value.
_NOT_STRUCTURE = re.compile(
    r'''"""(?:[^"\\]|\\.|"(?!""))*"{0,5} | \'\'\'(?:[^']|'(?!''))*'{0,5}
    | "(?:[^"\\\n]|\\.)*"? | '[^'\n]*'? | \#[^\n]* | [^.=,\n"'\#]+''',
    re.VERBOSE | re.DOTALL,
)


def check_dotted_keys(toml: str) -> None:
    """tomllib takes time and memory in the square of a key's parts, so this must come before it."""
    if any(line.count(".") >= DEEPEST for line in toml.split("\n")):
        structure = _NOT_STRUCTURE.sub(lambda found: "\n" * found[0].count("\n"), toml)
        if (offset := structure.find("." * DEEPEST)) >= 0:
            line = structure.count("\n", 0, offset) + 1
            raise ValueError(f"a key has more than {DEEPEST} parts (at line {line})")


def check_nesting(document: object) -> None:
    level = [document]
    for _ in range(DEEPEST):
        level = [
            inner
            for outer in level
            if isinstance(outer, dict | list)
            for inner in (outer.values() if isinstance(outer, dict) else outer)
        ]
        if not level:
            return
    raise ValueError(TOO_DEEP)
