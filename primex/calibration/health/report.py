"""All that a node says of its health: as it is gathered, as it travels, and as the summary shows it."""

import struct
from collections import Counter
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import astuple, fields
from operator import add, attrgetter
from typing import Any, NamedTuple

from primex.acquisition.reacquisition import Assessment, Status
from primex.bus import control
from primex.bus.frames import BadMessage, require, shaped
from primex.calibration.health.statistics import SensorHealth, Totals
from primex.calibration.health.sums import NUMBERS, Sums, numbers_of
from primex.estimation.innovation import Innovation
from primex.plan import Plan

_TOTALS = len(fields(Totals))
_totals_of = attrgetter(*(field.name for field in fields(Totals)))


class AcquisitionCounts(NamedTuple):
    """What the acquisitions of a node's tracks have come to."""

    steps_acquiring: int = 0
    """Steps at whose end the readings did not fix a position."""
    times_lost: int = 0
    times_ambiguous: int = 0
    """How often one side was chosen of two that fit alike."""
    is_open: int = 0
    first_lost: int = 0
    """The step at which the track was first found to be wrong."""

    def was_ever_fixed(self, steps: int) -> bool:
        """Whether it was acquiring in under nine tenths of so many steps."""
        return self.steps_acquiring < 0.9 * steps


class Report(NamedTuple):
    """Every count is since the node started, so a report that is lost or repeated does no harm."""

    acquisitions: AcquisitionCounts
    sensor: SensorHealth | None

    def message(self) -> control.Health:
        numbers: list[float] = []
        if health := self.sensor:
            numbers += [health.repeats, *_totals_of(health.totals), *health.counts, *health.residuals]
            for sums in health.recent:
                numbers += numbers_of(sums)
        return control.Health([*map(int, self.acquisitions)], struct.pack(f"<{len(numbers)}d", *numbers))

    @classmethod
    def from_message(cls, message: control.Health, name: str, plan: Plan) -> "Report":
        sensor = plan.sensors.get(name)
        m = len(sensor.columns) if sensor else 0
        count = 1 + _TOTALS + m * (2 + NUMBERS) if sensor else 0
        acquisitions = AcquisitionCounts(*shaped(message.searches, *[int] * len(AcquisitionCounts._fields)))
        require(len(message.sums) == 8 * count)
        numbers = struct.unpack(f"<{count}d", message.sums)
        if not sum(map(abs, numbers)) < 1e150:
            raise BadMessage("non-finite")
        if not sensor:
            return cls(acquisitions, None)
        health = SensorHealth(sensor, plan.scenario)
        at = 1 + _TOTALS
        health.repeats = int(numbers[0])
        health.totals = Totals(*numbers[1:at])
        health.counts = [*numbers[at : at + m]]
        health.residuals = [*numbers[at + m : at + 2 * m]]
        health.recent = [Sums(*numbers[k : k + NUMBERS]) for k in range(at + 2 * m, count, NUMBERS)]
        require(min(*numbers[: at + m], *(min(s.n, s.cc, s.far, s.wrr) for s in health.recent)) >= 0)
        return cls(acquisitions, health)

    def after(self, earlier: "Report") -> "Report":
        """With the counts of the node's earlier lives added. This report's `sensor` is changed."""
        if (own := self.sensor) and (old := earlier.sensor):
            own.totals = Totals(*map(add, astuple(own.totals), astuple(old.totals)))
            own.counts = [*map(add, own.counts, old.counts)]
            own.residuals = [*map(add, own.residuals, old.residuals)]
        now = self.acquisitions
        then = earlier.acquisitions
        first_lost = then.first_lost if then.times_lost else now.first_lost
        return Report(
            AcquisitionCounts(*map(add, now, then))._replace(is_open=now.is_open, first_lost=first_lost), own
        )


class HealthStatistics:
    """The `TrackObserver` of a node, or of the centre."""

    def __init__(self, plan: Plan, names: Iterable[str]) -> None:
        """`names` are the nodes whose readings the tracks are given."""
        sensors = (plan.sensors[name] for name in names if name in plan.sensors)
        self._sensors = {sensor.name: SensorHealth(sensor, plan.scenario) for sensor in sensors}
        self.acquisitions = AcquisitionCounts()

    def observe(self, sensor: str, innovations: Sequence[Innovation], settled: bool, track: Hashable) -> None:
        self._sensors[sensor].observe(innovations, settled, track)

    def count(self, sensor: str, readings: int) -> None:
        self._sensors[sensor].totals.readings += readings

    def note_acquisitions(self, step: int, assessments: Sequence[Assessment], is_open: bool) -> None:
        counts = self.acquisitions
        if not (assessments or counts.is_open):
            return
        statuses = Counter(each.status for each in assessments)
        is_first_loss = statuses[Status.LOST] and not counts.times_lost
        self.acquisitions = AcquisitionCounts(
            counts.steps_acquiring + statuses[Status.OPEN],
            counts.times_lost + statuses[Status.LOST],
            counts.times_ambiguous + sum(each.is_ambiguous for each in assessments),
            is_open,
            step if is_first_loss else counts.first_lost,
        )

    def report(self, name: str) -> Report:
        return Report(self.acquisitions, self._sensors.get(name))

    def reports(self) -> dict[str, Report]:
        """One for each sensor."""
        return {name: self.report(name) for name in self._sensors}


def figures(health: SensorHealth, acquisitions: AcquisitionCounts) -> dict[str, Any]:
    """A sensor's entry in the summary."""
    totals = health.totals
    columns = zip(health.sensor.columns, health.residuals, health.counts, strict=True)
    return {
        "readings": int(totals.readings),
        "judged": int(totals.judged),
        "discounted": totals.discounted / totals.judged if totals.judged else None,
        "mean_innovation": {column: total / count for column, total, count in columns if count},
        "nis": totals.nis / totals.degrees_of_freedom if totals.degrees_of_freedom else None,
        "steps_acquiring": acquisitions.steps_acquiring,
    }
