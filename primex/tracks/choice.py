"""Which kind of tracks a plan's nodes hold."""

from primex.fusion.plan import Plan
from primex.health.statistics import SensorHealth
from primex.methods import method_of
from primex.tracks.named import NamedTracks
from primex.tracks.track import Track
from primex.tracks.tracks import FreeTracks, Tracks
from primex.tracks.unnamed.flooded import FloodedTracks
from primex.tracks.unnamed.fused import FusedTracks
from primex.tracks.waking import WakingTracks


def tracks_for(name: str, plan: Plan, health: SensorHealth | None = None) -> Tracks:
    """`health` is that of the node's own sensor, which all its tracks share."""
    if plan.named:
        return NamedTracks(name, plan, health)
    return free_tracks_for(name, plan, health)


def free_tracks_for(name: str, plan: Plan, health: SensorHealth | None = None) -> FreeTracks:
    if plan.scenario.targets.associate:
        floods = method_of(plan.settings).relays_readings
        return (FloodedTracks if floods else FusedTracks)(name, plan, health)
    return (WakingTracks if plan.named else Track)(name, plan, health)
