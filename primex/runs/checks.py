"""The checks that a topology, a scenario and settings must pass together."""

import logging

from primex import limits
from primex.errors import InputError, listed, quoted, unknown
from primex.fusion.plan import Plan
from primex.fusion.triggers import build_trigger
from primex.methods import method_of
from primex.methods.method import Method
from primex.networks.scenario import Scenario
from primex.networks.topology import Topology
from primex.settings import Settings
from primex.tracks.unnamed.association import solver
from primex.tracks.unnamed.locating import one_reading_fixes_position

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
    plan = Plan(topology, scenario.in_three_dimensions() if topology.senses_height else scenario, settings)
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
        solver()
    except ImportError:
        raise InputError(
            f"{scenario.source}: targets.associate: this needs SciPy. Install it, or in containers "
            "write the Compose file for this scenario with primex compose."
        ) from None
    remedy = "Use a kind that does, such as position, or name the targets in a target column."
    if scenario.motion.dimensions == 3:
        remedy += " For targets on a level, set dimensions = 2 in the scenario."
    for name, sensor in plan.sensors.items():
        if not one_reading_fixes_position(sensor):
            topology.options(name).fail(
                "sensor",
                f"one reading of this {topology.nodes[name]['sensor']['kind']} sensor does not fix a "
                f"position in {scenario.motion.dimensions}D, as targets.associate needs. {remedy}",
            )
    if method_of(settings).relays_readings and build_trigger(settings).reads_densities:
        raise InputError(
            f"--trigger: with unnamed targets {settings.method} has no one density to compare. "
            "Use novelty, aware or always."
        )
    if scenario.prior or any("prior" in node for node in topology.nodes.values()):
        log.warning("With targets.associate every track starts from its readings, so no prior is used.")
