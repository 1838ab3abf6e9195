"""The options that describe logs. Each is for every log, or with `FILE:` before its value for one."""

import logging
import re
from collections.abc import Mapping, Sequence
from typing import Any

from primex.errors import InputError, quoted
from primex.inputs.text.log_format import TRUTH, LogFormat, names_file
from primex.options import option_name

log = logging.getLogger(__name__)

# A column's name may hold a colon too, as a:x does, so there only a path counts as a mistyped file.
_PATH = re.compile(r"([^=,]*[./\\][^=,:]*):(.*)")
_ANY = re.compile(r"(.+):(.*)")
_BEFORE_PATTERN = re.compile(r"([^%:]*[./\\][^%:]*):(.*)")
_FILE_MARKS = {
    "column": _PATH,
    "where": _PATH,
    "header": _PATH,
    "missing": _ANY,
    "time_unit": _ANY,
    "time_format": _BEFORE_PATTERN,
    "angle_unit": _ANY,
    "bearing_from": _ANY,
}
"""For each option, how a file's name shows in its value."""


def log_format(options: Mapping[str, Any], **more: Any) -> LogFormat:
    inputs = [*(options["measurements"] or ()), *([str(options["truth"]), TRUTH] if options["truth"] else [])]
    files: dict[str, dict[str, Any]] = {"": {}}
    for name, file_mark in _FILE_MARKS.items():
        for text in options[name] or ():
            file, value = _split(text, inputs, file_mark)
            _add(files.setdefault(file, {}), name, value)
    general = files.pop("")
    if options["signal_speed"] is not None:
        general["signal_speed"] = options["signal_speed"]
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
        ours, mark, yours = value.partition("=")
        if not (ours and mark):
            raise InputError(f"--column: cannot read {quoted(value)}. Write it as time=stamp.")
        fields.setdefault("columns", {}).setdefault(ours, []).append(yours)
    elif name in ("missing", "where"):
        fields.setdefault(name, []).append(value)
    else:
        # As with every option, the last value wins, since scripts override that way.
        if fields.get(name, value) != value:
            log.warning(
                "%s is given twice, so %s is used and not %s. To give each its file, write FILE:VALUE.",
                option_name(name),
                quoted(value),
                quoted(fields[name]),
            )
        fields[name] = value
