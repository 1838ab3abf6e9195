"""What each sensor saw in a step, as a map can draw it."""

import math
from functools import cache
from typing import Any

from primex.association.locating import locate, one_reading_fixes_position
from primex.estimation.reading import Reading, Readings, SensorReadings
from primex.estimation.sensor import Sensor
from primex.estimation.sensor_model import SensorModel
from primex.estimation.sensor_models import Polar
from primex.plan import Plan

_MOST_READINGS = 4_000
"""In an event. It keeps one within a frame."""


class Sightings:
    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self._fixes_position = cache(one_reading_fixes_position)

    def fields(self) -> dict[str, Any]:
        """The fields of view that the topology states."""
        stated = {
            name: _field(each, each.model) for name, each in self._plan.sensors.items() if each.is_fixed
        }
        return {name: field for name, field in stated.items() if field}

    def of_step(self, readings: SensorReadings) -> dict[str, Any]:
        most = max(1, _MOST_READINGS // max(len(readings), 1))
        return {name: self._seen(self._plan.sensors[name], own[-most:]) for name, own in readings.items()}

    def _seen(self, sensor: Sensor, readings: Readings) -> dict[str, Any]:
        fixes = locate(sensor, readings, self._fixes_position(sensor))
        places = fixes.states[:, self._plan.scenario.motion.position[:2]].tolist()
        marks = [
            {"place": place} if spread < math.inf else _unfixed(model, reading)
            for place, spread, model, reading in zip(
                places, fixes.spreads, fixes.models, readings, strict=True
            )
        ]
        return {"field": _field(sensor, fixes.models[-1]), "readings": [*filter(None, marks)]}


def _unfixed(model: SensorModel, reading: Reading) -> dict[str, Any]:
    """A bearing is a ray and a range a circle. Other kinds are not drawn."""
    if not isinstance(model, Polar):
        return {}
    values = {
        name: reading.values.item(k, 0) for k, name in enumerate(model.columns) if k not in reading.absent
    }
    site = model.position[:2].tolist()
    if "bearing" in values:
        return {"site": site, "direction": values["bearing"] + model.heading}
    if "range" in values:
        return {"site": site, "distance": max((values["range"] - model.bias) / model.scale, 0.0)}
    return {}


def _field(sensor: Sensor, model: SensorModel) -> dict[str, Any] | None:
    field = sensor.field_of_view(model)
    if not field.is_bounded:
        return None
    reach = field.reach if field.reach < math.inf else None
    return {"site": field.site[:2], "reach": reach, "heading": field.heading, "width": field.width}
