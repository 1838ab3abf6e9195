"""The kinds of frame that the nodes of a run may publish."""

from primex.bus.data import BUNDLE_TOPIC, RUN_ID_LENGTH, SCANS_TOPIC, SEARCH_TOPIC, Codec, Publication
from primex.fusion.plan import Plan
from primex.methods import method_of
from primex.tracks.bundle import Bundle
from primex.tracks.request import Request
from primex.tracks.unnamed.scan_parcel import ScanParcel
from primex.tracks.unnamed.track_news import NEWS_TOPIC, TrackNews


def codec_of(plan: Plan, run: str = "0" * RUN_ID_LENGTH) -> Codec:
    """The codec for all that the plan's nodes publish."""
    method = method_of(plan.settings)
    others: dict[bytes, type[Publication]] = {SEARCH_TOPIC: Request, BUNDLE_TOPIC: Bundle}
    if plan.scenario.targets.associate:
        others |= {SCANS_TOPIC: ScanParcel, NEWS_TOPIC: TrackNews}
    return Codec(plan, method.publishes, method.sends_code, run, others)
