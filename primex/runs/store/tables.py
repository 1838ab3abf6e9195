"""The rows of a run folder's tables, and the columns that only some runs need."""

import itertools
from collections.abc import Iterable, Iterator

import numpy as np

from primex.estimation.reading import LONE, Reading
from primex.estimation.sensor_models import Position
from primex.estimation.stacks import Array
from primex.inputs.logs.places import ORIGIN_COLUMNS
from primex.inputs.logs.sensor_rows import DELAY_COLUMN
from primex.inputs.text.cells import escape_formula, format_time
from primex.networks.geodesy import SPELLINGS
from primex.plan import Plan, is_placed
from primex.runs.outcome import Outcome


def estimate_columns(names: tuple[str, ...]) -> list[str]:
    pairs = itertools.combinations_with_replacement(names, 2)
    return ["time", "node", *names, *(f"cov_{a}_{b}" for a, b in pairs)]


class Tables:
    """A column is added to its table's header when a row first needs it."""

    def __init__(self, plan: Plan, named: bool = False, fixes: bool = False) -> None:
        """Say whether targets are `named` if that is known before the first row. A node knows of `fixes`."""
        self._fix_column = ["fix"] if fixes else []
        self._plan = plan
        self._has_labels = named or plan.associates
        self._names = [text_cell(name) for name in plan.topology.names]
        self._upper = np.triu_indices(len(plan.origin))
        values = dict.fromkeys(column for sensor in plan.sensor_list for column in sensor.columns)
        self._logged = list(values)
        self._in_degrees = plan.frame.origin is not None

    def headers(self) -> dict[str, list[str]]:
        motion = self._plan.scenario.motion
        degrees = list(SPELLINGS)[: motion.dimensions] if self._in_degrees else []
        return {
            "estimates.csv": [
                *estimate_columns(motion.names),
                *degrees,
                *self._target_column,
                *self._fix_column,
            ],
            "measurements.csv": ["time", "sensor", *self._logged],
        }

    @property
    def _target_column(self) -> list[str]:
        return ["target"] if self._has_labels else []

    def estimates(self, outcome: Outcome) -> str:
        time = format_time(outcome.step.time)
        values = self.estimate_values(outcome.means[:, :, 0], outcome.covariances)
        states = outcome.states
        self._has_labels |= outcome.has_labels or any(states.labels)
        names = self._names
        rows = [
            [time, names[k], *map(repr, row)] for k, row in zip(states.nodes, values.tolist(), strict=True)
        ]
        if self._target_column:
            for row, label in zip(rows, states.labels, strict=True):
                row.append(text_cell(label))
        if self._fix_column:
            for row, is_fix in zip(rows, self.fixes(outcome), strict=True):
                row.append(str(int(is_fix)))
        return "".join(map(line, rows))

    def truth(self, outcome: Outcome, with_header: bool) -> str:
        step = outcome.step
        many = ["target"] if outcome.has_labels else []
        truths = step.truths or {}
        time = format_time(step.time)
        rows = [
            [time, *map(repr, truth.values[:, 0].tolist()), *(text_cell(label) for _ in many)]
            for label, truth in truths.items()
        ]
        if rows and with_header:
            names = self._plan.scenario.motion.names
            rows.insert(0, ["time", *(names[k] for k in next(iter(truths.values())).components), *many])
        return "".join(map(line, rows))

    def fixes(self, outcome: Outcome) -> list[bool]:
        """Readings of x alone leave the filter in no doubt, and the y at its starting guess."""
        position = self._plan.scenario.motion.position
        is_known = is_placed(outcome.covariances[:, position][:, :, position]).tolist()
        return [all(pair) for pair in zip(outcome.states.fixes or (), is_known, strict=True)]

    def estimate_values(self, means: Array, covariances: Array) -> Array:
        """The numbers of a row for each of the means (k, n)."""
        plan = self._plan
        parts = [means, covariances[:, *self._upper]]
        # Live input may set the origin at any moment, and the header must agree with these rows.
        self._in_degrees = plan.frame.origin is not None
        if self._in_degrees:
            parts.append(plan.frame.degrees(means[:, plan.scenario.motion.position]))
        return np.hstack(parts)

    def measurements(self, outcome: Outcome) -> str:
        """They replay with no options: in metres and radians, and each by its sensor's own clock."""
        time = outcome.step.time
        rows = [
            (time - self._plan.sensors[name].time_offset, text_cell(name), dict(self._cells(name, reading)))
            for name, readings in outcome.step.readings.items()
            for reading in readings
        ]
        read = {reading.target for readings in outcome.step.readings.values() for reading in readings}
        unread = [label for label in outcome.step.targets if label != LONE and label not in read]
        rows += [(time, "", {"target": text_cell(label)}) for label in unread]
        self._logged = list(dict.fromkeys(itertools.chain(self._logged, *(cells for *_, cells in rows))))
        return "".join(
            line([format_time(own), name, *(cells.get(column, "") for column in self._logged)])
            for own, name, cells in rows or [(time, "", {})]
        )

    def _cells(self, name: str, reading: Reading) -> Iterator[tuple[str, str]]:
        sensor = self._plan.sensors[name]
        frame = self._plan.frame
        for row, (column, value) in enumerate(
            zip(sensor.columns, reading.values[:, 0].tolist(), strict=True)
        ):
            if row not in reading.absent:
                yield column, repr(value)
        if not reading.is_plain:
            numbers = [
                *zip(("sensor_x", "sensor_y", "sensor_z"), reading.position or (), strict=False),
                ("sensor_heading", reading.heading),
                *zip((f"sigma_{column}" for column in sensor.columns), reading.sigma or (), strict=False),
            ]
            yield from ((column, repr(number)) for column, number in numbers if number is not None)
            if reading.reference:
                yield "reference", text_cell(reading.reference)
            if reading.delay:
                yield DELAY_COLUMN, format_time(reading.delay)
        if (
            frame.origin
            and not frame.is_declared
            and (reading.position or isinstance(sensor.model, Position))
        ):
            yield from zip(ORIGIN_COLUMNS, map(repr, frame.origin), strict=False)
        if reading.target:
            yield "target", text_cell(reading.target)


def line(cells: Iterable[str]) -> str:
    return ",".join(cells) + "\n"


def text_cell(name: str) -> str:
    return csv_cell(escape_formula(name))


def csv_cell(text: str) -> str:
    return '"' + text.replace('"', '""') + '"' if any(mark in text for mark in ',;"') else text
