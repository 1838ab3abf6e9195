"""A study's rows: means over runs, with 95 % confidence intervals."""

import csv
import io
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import stdtrit

from primex.inputs.text.cells import escape_formula
from primex.studies.design import Cell
from primex.studies.trial import SCENE_FIGURES, Trial

Row = dict[str, Any]

_AVERAGED = ("rmse", "nees", "transmission_rate", "bytes_per_step")
COLUMNS = (
    *("method", "rounds", *_AVERAGED, "seconds_per_step", "drop", "runs"),
    *(f"{name}_{end}" for name in _AVERAGED for end in ("low", "high")),
    *("messages_per_node_and_step", "delay"),
    *(*SCENE_FIGURES, "gospa_low", "gospa_high", "idf1"),
)


def summarise(cell: Cell, trials: Sequence[Trial]) -> Row:
    """`COLUMNS`, and the mean errors at each step. One run has no interval, and rounds no delay."""
    runs = sum(len(trial.rmse) for trial in trials)
    row: Row = dict.fromkeys(COLUMNS)
    row.update(method=cell.label, rounds=cell.settings.rounds, drop=cell.settings.drop, runs=runs)
    row["seconds_per_step"] = trials[0].seconds_per_step
    figures = [trial._asdict() | (trial.scene or {}) for trial in trials]
    for name in (*_AVERAGED, *((*SCENE_FIGURES, "idf1") if trials[0].scene else ())):
        values = np.concatenate([each.get(name, []) for each in figures])
        if not len(values := values[~np.isnan(values)]):
            continue
        row[name] = mean = float(values[0] + (values - values[0]).mean())  # exact where all runs agree
        if (count := len(values)) > 1 and f"{name}_low" in row:
            half = float(stdtrit(count - 1, 0.975) * (values - values[0]).std(ddof=1) / np.sqrt(count))
            row[f"{name}_low"] = mean - half
            row[f"{name}_high"] = mean + half
    row["messages_per_node_and_step"] = row["transmission_rate"] * cell.chances
    row["delay"] = cell.settings.delay if cell.settings.free_running else None
    sums = {
        name: np.sum([each[name] for each in figures], axis=0) for name in figures[0] if "by_step" in name
    }
    scored = sums.pop("scored_by_step", runs)
    for name, total in sums.items():
        row[name] = total / (runs if name == "gospa_by_step" else np.where(scored, scored, np.nan))
    return row


def as_csv(rows: Sequence[Row]) -> str:
    text = io.StringIO()
    writer = csv.DictWriter(text, COLUMNS, extrasaction="ignore", lineterminator="\n")
    writer.writeheader()
    writer.writerows(row | {"method": escape_formula(row["method"])} for row in rows)
    return text.getvalue()
