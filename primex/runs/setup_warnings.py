"""Warnings about a setup that can run, but may not be what the user meant."""

import logging

from primex.errors import listed, quoted
from primex.fusion.plan import Plan
from primex.methods import method_of
from primex.networks.topology import Topology
from primex.settings import Settings

log = logging.getLogger(__name__)


def warn_of_network(plan: Plan) -> None:
    _warn_of_places(plan)
    warn_of_unreached(plan.topology)
    _warn_of_unused_clutter(plan)


def warn_of_unused_trigger(settings: Settings) -> None:
    if not method_of(settings).triggered and settings.trigger not in ("novelty", "always"):
        log.warning("%s does not use --trigger.", settings.method)


def _warn_of_places(plan: Plan) -> None:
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


def warn_of_unreached(topology: Topology) -> None:
    if unreached := topology.unreached():
        log.warning(
            "No sensor can reach %s, which will only predict from the prior.", listed(map(quoted, unreached))
        )


def _warn_of_unused_clutter(plan: Plan) -> None:
    cluttered = [name for name, sensor in plan.sensors.items() if sensor.clutter]
    if cluttered and not plan.scenario.targets.associate:
        log.warning(
            "The clutter of sensor %s is not used. Set targets = { associate = true } in the scenario.",
            quoted(cluttered[0]),
        )
