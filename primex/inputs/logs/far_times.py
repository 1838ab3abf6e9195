"""Times that lie far from all the others, as when a clock was not yet set."""

import logging
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from primex.inputs.text.cells import format_time
from primex.inputs.text.dates import SERIAL_DAYS

log = logging.getLogger(__name__)

FAR = 10
"""A gap is far when it is this many times as long as the rest of the log."""
# Three years: no pause in one recording, but another clock.
_OTHER_CLOCK = 1e17
_SERIAL_GAP = 2e5
"""In nanoseconds. As seconds that is 5 kHz, and as days a row every 17 s."""


def on_the_clock(times: NDArray[np.int64], source_of: Callable[[int], str]) -> NDArray[np.bool_]:
    """Which rows to use. Warns of far times at either end. `source_of` names the file of a row."""
    distinct = np.unique(times)
    keep = np.ones(len(times), bool)
    if len(distinct) < 4:
        return keep
    few = max(1, len(distinct) // 10)
    gaps = np.diff(distinct.view(np.uint64)).astype(float)
    if distinct.item(0) // 10**9 in SERIAL_DAYS and np.median(gaps) < _SERIAL_GAP:
        log.warning(
            "%s: the times look like a spreadsheet's days, and are read as seconds. If they are days, put "
            "[day] in their title, or save them as dates.",
            source_of(0),
        )
    length = gaps[few:-few].mean() * len(gaps)
    far = np.flatnonzero(gaps > FAR * length)
    for other_clock in (True, False):
        for k in far[(gaps[far] > _OTHER_CLOCK) == other_clock].tolist():
            early = k < few
            rows = keep & (times <= distinct[k] if early else times > distinct[k])
            if not rows.any():
                continue
            row = int(rows.argmax())
            count = int(rows.sum())
            log.warning(
                "%s: the time %s is far from all the others, which %s at %s. %s %s. Correct or remove %s.",
                source_of(row),
                format_time(int(times[row])),
                "start" if early else "end",
                format_time(int(distinct[k + early])),
                "Its row is" if count == 1 else f"{count:,} such rows are",
                "not used" if other_clock else "used all the same",
                "it" if count == 1 else "them",
            )
            if other_clock:
                keep &= ~rows
    return keep
