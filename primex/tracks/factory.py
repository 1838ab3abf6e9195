"""Which table of tracks a plan calls for, at a node or at the centre, and the frames that they publish."""

from functools import partial

from primex.acquisition.message import AcquisitionMessage
from primex.bus.data import (
    ACQUISITION_TOPIC,
    BUNDLE_TOPIC,
    PORTABLE_TOPIC,
    RUN_ID_LENGTH,
    SCANS_TOPIC,
    Codec,
    Publication,
)
from primex.methods import method_of
from primex.plan import Plan
from primex.tracks.asynchronous import AsynchronousTracks
from primex.tracks.base import CentralTracks, Tracks
from primex.tracks.bundle import Bundle
from primex.tracks.estimators import Estimators
from primex.tracks.portable import PortableBundle, PortableTracks
from primex.tracks.scan_message import ScanMessage
from primex.tracks.scans import ScanTracks
from primex.tracks.scoped import ScopedTrackFusion, ScopedTracks
from primex.tracks.synchronous import SynchronousTracks
from primex.tracks.track import Track, TrackObserver
from primex.tracks.track_message import TRACK_TOPIC, TrackMessage
from primex.tracks.track_to_track import TrackToTrackFusion


def tracks_in_rounds(name: str, estimators: Estimators, observer: TrackObserver | None = None) -> Tracks:
    if estimators.plan.settings.scope:
        return portable_tracks(name, estimators, observer)
    if estimators.plan.associates:
        return _associating(name, estimators, observer)
    return SynchronousTracks(name, estimators, observer, partial(_node_track, name, estimators, observer))


def free_running_tracks(
    name: str, estimators: Estimators, observer: TrackObserver | None = None, expects_names: bool = False
) -> Tracks:
    make = portable_tracks if estimators.plan.settings.scope else _untold_tracks
    return make(name, estimators, observer, expects_names)


def portable_tracks(
    name: str, estimators: Estimators, observer: TrackObserver | None = None, expects_names: bool = False
) -> Tracks:
    """For a node that counts the sensors in a table of its own."""
    return PortableTracks(_untold_tracks(name, estimators.of_node(name), observer, expects_names))


def central_tracks(estimators: Estimators, observer: TrackObserver | None = None) -> CentralTracks:
    """The table of a node in rounds. It is given every sensor's readings, so it needs no neighbour."""
    name = estimators.plan.topology.names[0]
    if estimators.plan.associates:
        return ScanTracks(name, estimators, observer)
    return SynchronousTracks(name, estimators, observer, partial(Track.central, estimators, observer))


def codec_of(plan: Plan, run: str = "0" * RUN_ID_LENGTH, is_portable: bool = False) -> Codec:
    """The codec for all that the plan's nodes publish. Under a scope, that `is_portable` in any case."""
    method = method_of(plan.settings)
    others: dict[bytes, type[Publication]] = {
        ACQUISITION_TOPIC: AcquisitionMessage,
        BUNDLE_TOPIC: Bundle,
    }
    if is_portable or plan.settings.scope:
        others[PORTABLE_TOPIC] = PortableBundle
    if plan.associates:
        others |= {SCANS_TOPIC: ScanMessage, TRACK_TOPIC: TrackMessage}
    return Codec(plan, method.publishes, method.sends_code, run, others)


def _untold_tracks(
    name: str, estimators: Estimators, observer: TrackObserver | None, expects_names: bool
) -> Tracks:
    """For a node that is not told who has a row in each step."""
    if estimators.plan.associates:
        return _associating(name, estimators, observer)
    make = partial(_node_track, name, estimators, observer)
    if estimators.plan.settings.scope:
        return ScopedTracks(name, estimators, observer, make)
    return AsynchronousTracks(name, estimators, observer, make, expects_names)


def _node_track(name: str, estimators: Estimators, observer: TrackObserver | None) -> Track:
    plan = estimators.plan
    return Track(method_of(plan.settings)(name, plan), estimators, observer)


def _associating(name: str, estimators: Estimators, observer: TrackObserver | None) -> Tracks:
    if estimators.plan.settings.scope:
        return ScopedTrackFusion(name, estimators, observer)
    floods = method_of(estimators.plan.settings).relays_readings
    return (ScanTracks if floods else TrackToTrackFusion)(name, estimators, observer)
