"""Warnings about where a run's sensors stand."""

import logging

from primex.errors import listed, quoted
from primex.fusion.plan import Plan

log = logging.getLogger(__name__)


def warn_of_places(plan: Plan) -> None:
    topology = plan.topology
    places = {
        n: at for n, sensor in plan.sensors.items() if sensor.needs_position and (at := topology.position(n))
    }
    if plan.scenario.height and (level := [quoted(name) for name, at in places.items() if len(at) == 2]):
        log.warning(
            "%s: the target has a height, but there is no z or alt for sensor %s. A sensor without one is "
            "taken to be level with the target, unless its rows give one.",
            topology.source,
            listed(level),
        )
    in_degrees = [(name, at) for name, at in places.items() if topology.in_degrees(name)]
    for doubts in (
        {name: plan.frame.doubt(at) for name, at in in_degrees},
        {name: plan.sensors[name].doubt_of_altitude(at) for name, at in in_degrees},
    ):
        for name in [name for name in doubts if doubts[name]][:1]:
            log.warning("%s: sensor %s %s", topology.source, quoted(name), doubts[name])
