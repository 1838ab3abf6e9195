"""All that a node says of its health, as it travels and as the summary shows it."""

import struct
from dataclasses import astuple, fields
from operator import add, attrgetter
from typing import Any, NamedTuple

from primex.bus import control
from primex.bus.frames import BadMessage, require, shaped
from primex.fusion.plan import Plan
from primex.health.statistics import SensorHealth, Totals
from primex.health.sums import NUMBERS, Sums, numbers_of

_TOTALS = len(fields(Totals))
_totals_of = attrgetter(*(field.name for field in fields(Totals)))


class Searches(NamedTuple):
    """What a node's searches for the target have come to."""

    steps_acquiring: int = 0
    """Steps at whose end the readings did not fix a position."""
    times_lost: int = 0
    times_ambiguous: int = 0
    """How often one side was chosen of two that fit alike."""
    is_open: int = 0
    first_lost: int = 0
    """The step at which the track was first found to be wrong."""


class Report(NamedTuple):
    """Every count is since the node started, so a report that is lost or repeated does no harm."""

    searches: Searches
    sensor: SensorHealth | None

    def message(self) -> control.Health:
        numbers: list[float] = []
        if health := self.sensor:
            numbers += [health.repeats, *_totals_of(health.totals), *health.counts, *health.residuals]
            for sums in health.recent:
                numbers += numbers_of(sums)
        return control.Health([*map(int, self.searches)], struct.pack(f"<{len(numbers)}d", *numbers))

    @classmethod
    def from_message(cls, message: control.Health, name: str, plan: Plan) -> "Report":
        sensor = plan.sensors.get(name)
        m = len(sensor.columns) if sensor else 0
        count = 1 + _TOTALS + m * (2 + NUMBERS) if sensor else 0
        searches = Searches(*shaped(message.searches, *[int] * len(Searches._fields)))
        require(len(message.sums) == 8 * count)
        numbers = struct.unpack(f"<{count}d", message.sums)
        if not sum(map(abs, numbers)) < 1e150:
            raise BadMessage("non-finite")
        if not sensor:
            return cls(searches, None)
        health = SensorHealth(sensor, plan.scenario)
        at = 1 + _TOTALS
        health.repeats = int(numbers[0])
        health.totals = Totals(*numbers[1:at])
        health.counts = [*numbers[at : at + m]]
        health.residuals = [*numbers[at + m : at + 2 * m]]
        health.recent = [Sums(*numbers[k : k + NUMBERS]) for k in range(at + 2 * m, count, NUMBERS)]
        require(min(*numbers[: at + m], *(min(s.n, s.cc, s.far, s.wrr) for s in health.recent)) >= 0)
        return cls(searches, health)

    def after(self, earlier: "Report") -> "Report":
        """With the counts of the node's earlier lives added. This report's `sensor` is changed."""
        if (own := self.sensor) and (old := earlier.sensor):
            own.totals = Totals(*map(add, astuple(own.totals), astuple(old.totals)))
            own.counts = [*map(add, own.counts, old.counts)]
            own.residuals = [*map(add, own.residuals, old.residuals)]
        now = self.searches
        then = earlier.searches
        first_lost = then.first_lost if then.times_lost else now.first_lost
        return Report(
            Searches(*map(add, now, then))._replace(is_open=now.is_open, first_lost=first_lost), own
        )


def figures(health: SensorHealth, searches: Searches) -> dict[str, Any]:
    """A sensor's entry in the summary."""
    totals = health.totals
    columns = zip(health.sensor.columns, health.residuals, health.counts, strict=True)
    return {
        "readings": int(totals.readings),
        "judged": int(totals.judged),
        "discounted": totals.discounted / totals.judged if totals.judged else None,
        "mean_innovation": {column: total / count for column, total, count in columns if count},
        "nis": totals.nis / totals.degrees_of_freedom if totals.degrees_of_freedom else None,
        "steps_acquiring": searches.steps_acquiring,
    }
