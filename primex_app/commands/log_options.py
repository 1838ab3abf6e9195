"""The options that describe logs. Each is for every log, or with `FILE:` before its value for one."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

from primex.errors import InputError, quoted
from primex.inputs.text.log_format import LogFormat, names_file
from primex.options import option_name

# A column's name may hold a colon too, as a:x does, so there only a path counts as a mistyped file.
_PATH = re.compile(r"([^=,]*[./\\][^=,:]*):(.*)")
_ANY = re.compile(r"(.+):(.*)")


def log_format(options: Mapping[str, Any], **more: Any) -> LogFormat:
    inputs = [*(options["measurements"] or ()), *([str(options["truth"])] if options["truth"] else [])]
    files: dict[str, dict[str, Any]] = {"": {}}
    for name in ("column", "header", "missing", "time_unit", "angle_unit", "bearing_from"):
        for text in options[name] or ():
            file, value = _split(text, inputs, _PATH if name in ("column", "header") else _ANY)
            _add(files.setdefault(file, {}), name, value)
    general = files.pop("")
    return LogFormat(
        **general, group_within=options["group_within"], lateness=options["lateness"], files=files, **more
    )


def _split(text: str, inputs: Sequence[str], stray: re.Pattern[str]) -> tuple[str, str]:
    for colon in re.finditer(":", text):
        if any(names_file(text[: colon.start()], source) for source in inputs):
            return text[: colon.start()], text[colon.end() :]
    found = stray.fullmatch(text)
    return (found[1], found[2]) if found else ("", text)


def _add(fields: dict[str, Any], name: str, value: str) -> None:
    if name == "column":
        ours, _, yours = value.partition("=")
        if not (ours and yours):
            raise InputError(f"--column: cannot read {quoted(value)}. Write it as time=stamp.")
        fields.setdefault("columns", {}).setdefault(ours, []).append(yours)
    elif name == "missing":
        fields.setdefault(name, []).append(value)
    elif fields.setdefault(name, value) != value:
        raise InputError(
            f"{option_name(name)} is given twice, as {quoted(fields[name])} and {quoted(value)}. "
            f"Keep one, or give each its file: {option_name(name)} FILE:VALUE."
        )
