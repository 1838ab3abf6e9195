"""Which kind of tracks a plan's nodes hold."""

from primex.errors import InputError
from primex.fusion.plan import Plan
from primex.health.statistics import SensorHealth
from primex.tracks.named import NamedTracks
from primex.tracks.track import Track
from primex.tracks.tracks import Tracks


def tracks_for(name: str, plan: Plan, health: SensorHealth | None = None) -> Tracks:
    """`health` is that of the node's own sensor, which all its tracks share."""
    if plan.scenario.targets.associate:
        raise InputError(f"{plan.scenario.source}: targets.associate: name the targets in a target column.")
    return (NamedTracks if plan.named else Track)(name, plan, health)
