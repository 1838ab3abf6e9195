"""A study's rows: means over runs, with 95 % confidence intervals."""

import csv
import io
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import stdtrit

from primex.inputs.cells import inert
from primex.studies.design import Cell
from primex.studies.trial import Trial

Row = dict[str, Any]

_AVERAGED = ("rmse", "nees", "transmission_rate", "bytes_per_step")
COLUMNS = (
    *("method", "rounds", *_AVERAGED, "seconds_per_step", "drop", "runs"),
    *(f"{name}_{end}" for name in _AVERAGED for end in ("low", "high")),
    *("messages_per_node_and_step", "delay"),
)


def summarise(cell: Cell, trials: Sequence[Trial]) -> Row:
    """`COLUMNS`, and the mean errors at each step. One run has no interval, and rounds no delay."""
    runs = sum(len(trial.rmse) for trial in trials)
    row: Row = dict.fromkeys(COLUMNS)
    row.update(method=cell.label, rounds=cell.settings.rounds, drop=cell.settings.drop, runs=runs)
    row["seconds_per_step"] = trials[0].seconds_per_step
    for name in _AVERAGED:
        values = np.concatenate([getattr(trial, name) for trial in trials])
        row[name] = mean = float(values[0] + (values - values[0]).mean())  # exact where all runs agree
        if runs > 1:
            half = float(stdtrit(runs - 1, 0.975) * (values - values[0]).std(ddof=1) / np.sqrt(runs))
            row[f"{name}_low"], row[f"{name}_high"] = mean - half, mean + half
    row["messages_per_node_and_step"] = row["transmission_rate"] * cell.chances
    row["delay"] = cell.settings.delay if cell.settings.free_running else None
    for name in ("rmse_by_step", "nees_by_step"):
        row[name] = np.sum([getattr(trial, name) for trial in trials], axis=0) / runs
    return row


def as_csv(rows: Sequence[Row]) -> str:
    text = io.StringIO()
    writer = csv.DictWriter(text, COLUMNS, extrasaction="ignore", lineterminator="\n")
    writer.writeheader()
    writer.writerows(row | {"method": inert(row["method"])} for row in rows)
    return text.getvalue()
