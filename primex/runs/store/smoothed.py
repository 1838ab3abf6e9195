"""A run folder's smoothed.csv, with the smoothed.json that vouches for it and ties it to its run."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path

from primex.estimation.reading import LONE
from primex.estimation.stacks import Array
from primex.files import not_own, read_json, write_json, write_whole
from primex.inputs.text.cells import format_time
from primex.plan import Plan
from primex.runs.store.ownership import SMOOTHED, digest, own_smoothed
from primex.runs.store.tables import Tables, line, text_cell


class SmoothedFile:
    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self.path, self._voucher = (folder / name for name in SMOOTHED)
        self._measurements = digest(folder / "measurements.csv")

    @property
    def is_current(self) -> bool:
        """Whether primex wrote it from the measurements that the folder holds now."""
        is_own = self.path in own_smoothed(self._folder)
        return is_own and read_json(self._voucher)["measurements_sha256"] == self._measurements

    def require_room(self) -> None:
        for path in (self.path, self._voucher):
            if os.path.lexists(path) and path not in own_smoothed(self._folder):
                raise not_own(path)

    def write(self, plan: Plan, tracks: Mapping[str, tuple[Sequence[int], Array, Array]]) -> None:
        """For each label, its times, means and covariances. The one target of a run has an empty label."""
        self.require_room()
        tables = Tables(plan, LONE not in tracks)
        header = [name for name in tables.headers()["estimates.csv"] if name != "node"]
        rows = [
            (time, [*map(repr, row), *([text_cell(label)] if label else [])])
            for label, (times, *moments) in tracks.items()
            for time, row in zip(times, tables.estimate_values(*moments).tolist(), strict=True)
        ]
        rows.sort(key=lambda row: row[0])
        write_whole(self.path, line(header) + "".join(line([format_time(time), *row]) for time, row in rows))
        digests = {"smoothed_sha256": digest(self.path), "measurements_sha256": self._measurements}
        write_json(self._voucher, digests)
