"""Reading the health and the GOSPA in a run folder's summary back."""

import json
import logging
from pathlib import Path
from typing import Any

from primex import limits
from primex.inputs.text import read_text
from primex.runs.store.files import read_json

log = logging.getLogger(__name__)


def read_health(folder: Path) -> dict[str, Any] | None:
    """Those keys of the summary. A killed run has none, and nor has one from release 0.1."""
    path = folder / "summary.json"
    if not path.is_file():
        return None
    try:
        summary = json.loads(read_text(path, limits.SETUP_FILE_BYTES * 4))
        if not summary.get("sensors"):
            return None
        return {
            "steps": int(summary["steps"]),
            "sensors": {name: _sensor(own) for name, own in summary["sensors"].items()},
            "warnings": [
                {
                    "cause": str(each["cause"]),
                    "sensors": [*map(str, each["sensors"])],
                    "text": str(each["text"]),
                }
                for each in summary["warnings"]
            ],
        }
    except (ValueError, TypeError, KeyError, AttributeError, OverflowError, RecursionError):
        log.warning(
            "%s is not as primex wrote it, so the sensors' health is left out. Restore the file.", path
        )
        return None


def read_gospa(folder: Path) -> float | None:
    summary = read_json(folder / "summary.json")
    gospa = summary.get("gospa") if isinstance(summary, dict) else None
    return gospa if isinstance(gospa, float) else None


def _sensor(own: dict[str, Any]) -> dict[str, Any]:
    return {
        **{key: int(own[key]) for key in ("readings", "steps_acquiring")},
        **{key: None if own[key] is None else abs(_finite(own[key])) for key in ("discounted", "nis")},
        "mean_innovation": {column: _finite(value) for column, value in own["mean_innovation"].items()},
    }


def _finite(value: Any) -> float:
    if not abs(value) < 1e300:
        raise ValueError
    return float(value)
