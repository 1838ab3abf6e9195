"""The checks that a topology, a scenario and settings must pass together."""

import logging

from primex import limits
from primex.association.associators.associator import Associator
from primex.association.locating import one_reading_fixes_position
from primex.errors import InputError, listed, quoted, unknown
from primex.fusion.triggers import build_trigger
from primex.methods import method_of
from primex.methods.method import Method
from primex.networks.scenario import Scenario, Targets
from primex.networks.topology import Topology
from primex.plan import Plan
from primex.registry import lookup
from primex.runs.overlap import warn_of_overlapping_fields
from primex.settings import Settings

log = logging.getLogger(__name__)


def check_code_length(plan: Plan, steps: int | None) -> None:
    """Refuse a run whose codes would grow too long before its end."""
    if steps and plan.codebook.is_too_long(steps - 1):
        raise InputError(
            f"--window 0: over {steps:,} steps of {len(plan.sensors):,} sensors, codes would grow past "
            f"{limits.CODE_BITS:,} bits. Set a --window, or fewer --steps."
        )


def checked_plan(topology: Topology, scenario: Scenario, settings: Settings, simulated: bool = True) -> Plan:
    """A plan for a whole network. These checks need all of it, so an agent cannot make them."""
    if method_of(settings).needs_two_way_links and (link := topology.one_way_link()):
        a, b = map(quoted, link)
        raise InputError(
            f"{topology.source}: {settings.method} needs two-way links, but {a} does not hear {b}, which "
            "hears it. Add the link back, or choose another --method."
        )
    build_trigger(settings)
    if settings.combine != "alone" and settings.trigger in ("novelty", "always", "aware"):
        raise InputError("--combine joins a distance to novelty. Add --trigger kl or --trigger mahalanobis.")
    if settings.free_running:
        _check_free_running(settings)
    if settings.scope and settings.method not in free_running_methods():
        raise InputError(
            f"--scope: {settings.method} cannot keep a track to a part of the network. Leave it out, or "
            f"choose among {listed(free_running_methods())}."
        )
    if not topology.sensors:
        raise InputError(
            f"{topology.source}: no node has a sensor. Give one a `sensor`, or name some with --sensors."
        )
    for number, fault in enumerate(scenario.faults, 1):
        place = f"{scenario.source}: faults (number {number})"
        for name in fault.nodes:
            if name not in topology.nodes:
                raise InputError(f"{place}: {unknown('node', name, topology.nodes)}")
        a = fault.nodes[0]
        b = fault.nodes[-1]
        if a != b and b not in (*topology.sources[a], *topology.listeners[a]):
            raise InputError(
                f"{place}: there is no link between {quoted(a)} and {quoted(b)}. Name one that exists."
            )
    plan = Plan.of(topology, scenario.in_three_dimensions() if topology.senses_height else scenario, settings)
    if simulated:
        for sensor in plan.sensor_list:  # A log may give what the topology does not.
            sensor.require_geometry()
    if topology.first_in_metres and any(sensor.needs_position for sensor in plan.sensor_list):
        plan.frame.note_metres(topology.about(topology.first_in_metres))
    if scenario.targets.associate:
        _check_association(plan)
    return plan


def free_running_methods() -> list[str]:
    """Those that communicate, and need no rounds."""
    methods = sorted(Method.registry.items())
    return [name for name, method in methods if method.can_run_freely() and method.schedule == "rounds"]


def require_own_estimates(settings: Settings) -> None:
    """A simulation can stand in for a centre, and real free-running nodes cannot."""
    if method_of(settings).schedule == "centre":
        raise InputError(
            f"--method: {settings.method} needs a centre that has every reading. "
            f"Free-running nodes serve {listed(free_running_methods())}."
        )


def _check_free_running(settings: Settings) -> None:
    if not method_of(settings).can_run_freely():
        able = free_running_methods()
        raise InputError(
            f"--method: {settings.method} needs rounds. Free-running nodes serve {listed(able)}."
        )
    if not settings.window:
        raise InputError("--window 0: free-running nodes have no first step to count from. Set a --window.")


def _check_association(plan: Plan) -> None:
    topology = plan.topology
    scenario = plan.scenario
    settings = plan.settings
    try:
        lookup(Associator, scenario.targets.association)()
    except ImportError:
        raise InputError(
            f"{scenario.source}: targets.associate: this needs SciPy. Install it, or in containers "
            "write the Compose file for this scenario with primex compose."
        ) from None
    if not any(map(one_reading_fixes_position, plan.sensor_list)):
        name = topology.sensors[0]
        remedy = "Add a kind that does, such as position, or name the targets in a target column."
        if scenario.motion.dimensions == 3:
            remedy += " For targets on a level, set dimensions = 2 in the scenario."
        topology.options(name).fail(
            "sensor",
            f"one reading of this {topology.nodes[name]['sensor']['kind']} sensor does not fix a position in "
            f"{scenario.motion.dimensions}D, and nor does any other's, so no track could begin. {remedy}",
        )
    if method_of(settings).relays_readings and not settings.scope and build_trigger(settings).reads_densities:
        raise InputError(
            f"--trigger: with unnamed targets {settings.method} has no one density to compare. "
            "Use novelty, aware or always."
        )
    if scenario.prior or any("prior" in node for node in topology.nodes.values()):
        log.warning("With targets.associate every track starts from its readings, so no prior is used.")


def warn_of_network(plan: Plan, simulated: bool = False) -> None:
    """`simulated` is for a node that makes up readings, and cannot see which others read the same target."""
    warn_of_overlapping_fields(plan, simulated or plan.associates)
    _warn_of_places(plan)
    warn_of_unreached(plan.topology)
    _warn_of_unused_keys(plan)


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
    distortions = {name: plan.frame.distortion_warning(at) for name, at in in_degrees}
    altitudes = {name: plan.sensors[name].altitude_warning(at) for name, at in in_degrees}
    for warnings in (distortions, altitudes):
        if name := next(filter(warnings.get, warnings), None):
            log.warning("%s: sensor %s %s", topology.source, quoted(name), warnings[name])


def warn_of_unreached(topology: Topology) -> None:
    if unreached := topology.unreached():
        log.warning(
            "No sensor can reach %s, which will only predict from the prior.", listed(map(quoted, unreached))
        )


def _warn_of_unused_keys(plan: Plan) -> None:
    scenario = plan.scenario
    targets = scenario.targets
    if targets.associate:
        # A method that fuses track by track has a filter of its own for each.
        method = method_of(plan.settings)
        has_filters = plan.settings.scope or not (method.relays_readings or method.schedule == "centre")
        is_set = {
            "filter": scenario.filter != "ekf" and not has_filters,
            "outlier_sigmas": scenario.outlier_sigmas is not None and not has_filters,
            "acquire": not scenario.acquire,
            "targets.silence": targets.silence != Targets().silence,
            "targets.power_offsets": bool(targets.power_offsets),
        }
        remedy = "The tracker of unnamed targets has no use for that. Remove it."
    else:
        is_set = {
            "targets.association": "association" in scenario.document().get("targets", {}),
            "targets.coast": targets.coast is not None,
            "targets.region": targets.region is not None and not targets.is_scene,
        }
        remedy = "Set targets = { associate = true } in the scenario, or remove it."
        for key in ("clutter", "scan_period"):
            if name := next((name for name, sensor in plan.sensors.items() if getattr(sensor, key)), None):
                log.warning("The %s of sensor %s is not used. %s", key, quoted(name), remedy)
    for key in filter(is_set.get, is_set):
        log.warning("%s: %s has no effect. %s", scenario.source, key, remedy)
