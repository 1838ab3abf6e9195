"""The forms in which a free-running node speaks and hears.

Nodes of this release send each other portable frames, and ask for the description of any sensor that is new
to them. Released nodes and users' subscribers count the sensors by a file, and are answered by theirs.
"""

import logging
import time
from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

from primex import limits
from primex.alerts import CONFIGURATION
from primex.bus import free
from primex.bus.data import FILE_TOPICS, PORTABLE_TOPIC, Codec, Publication
from primex.bus.frames import BadMessage, step_round_sender
from primex.bus.peers import SILENT_SECONDS, Peers
from primex.errors import InputError, quoted
from primex.estimation.reading import LONE
from primex.plan import Plan
from primex.simulation.target import Circle, CirclingTarget
from primex.tracks.factory import codec_of
from primex.tracks.portable import PortableBundle, UnknownSensors
from primex.tracks.track_message import TrackMessage

log = logging.getLogger(__name__)

Heard = tuple[int, int, Publication]
"""A message with its step and round."""

_WAITING_FRAMES = 256
_WAITING_BYTES = 4 * limits.MESSAGE_BYTES
_ASK_AGAIN_SECONDS = 0.5
_MOST_ASKED = 200
"""At once. The answers must fit a publisher's queue."""


class Dialect:
    """One form, for nodes that were all given the same plan."""

    def __init__(self, name: str, plan: Plan, peers: Peers) -> None:
        self.digest = free.Digest.of(plan)
        self.codec = codec_of(plan, self.digest.run)
        self._name = name
        self._plan = plan
        self._peers = peers
        self._sources = set(plan.topology.sources[name])

    def frames(self, step: int, round: int, message: Publication, also_by_file: bool) -> list[bytes]:
        return self.codec.frames(step, round, message)

    def greeting(self, now: int) -> list[free.Told]:
        """What the node says once a second."""
        return [free.Beacon(self._name, now, [*self.digest])]

    def greet(self, beacon: free.Beacon) -> bool:
        """Whether its sender's messages can be used."""
        return self._peers.greet(beacon, self.digest.mismatch(beacon.parts))

    def read(self, frame: bytes) -> Iterator[Heard]:
        """Any frame but a beacon. Raises BadMessage."""
        step, round, sender = step_round_sender(fields := self.codec.open(frame))
        self._require_source(sender)
        yield step, round, self.codec.message(frame, fields)

    def tend(self) -> None:
        """Call this at least every half second."""

    def _require_source(self, name: str) -> None:
        if name not in self._sources:
            raise BadMessage("unknown sender")


class _Waiting(NamedTuple):
    frame: bytes
    reason: str
    since: float


class _NotYet(BadMessage):
    """Its sender has yet to say what form it speaks."""


class Dialects(Dialect):
    """For a node that has its own files. Its tracks give and take portable messages."""

    def __init__(self, name: str, plan: Plan, peers: Peers, target: CirclingTarget) -> None:
        """The simulated `target` is made to follow the circle that the neighbours already use."""
        super().__init__(name, plan, peers)
        self._target = target
        self._terms = free.Terms.of(name, plan)
        self._portable = codec_of(plan, self._terms.run, is_portable=True)
        self._current: dict[str, tuple[free.Terms, Codec]] = {}
        """The sources of this release, each with the codec for its frames."""
        self._has_told: set[str] = set()
        """Those whose terms have come since their last beacon."""
        self._released: dict[str, tuple[free.Digest, Codec | None]] = {}
        """The other sources, with the codec for their file once that is known."""
        self._waiting = deque[_Waiting]()
        self._asked: dict[int, float] = {}
        self._refused: set[int] = set()
        self._subscribe()

    def frames(self, step: int, round: int, message: Publication, also_by_file: bool) -> list[bytes]:
        frames = self._portable.frames(step, round, message)
        if also_by_file and not self._plan.settings.scope:
            assert isinstance(message, PortableBundle)
            for codec in self._file_codecs().values():
                if own := _in_file_terms(message, codec, step):
                    frames += codec.frames(step, round, own)
        return frames

    def greeting(self, now: int) -> list[free.Told]:
        self._terms.circle = [*self._target.circle]
        return [self._terms, free.Beacon(self._name, now, [*next(iter(self._file_codecs()))])]

    def greet(self, beacon: free.Beacon) -> bool:
        name = beacon.name
        if name in self._has_told:
            self._has_told.remove(name)
            return self._peers.greet(beacon, self._terms.mismatch(self._current[name][0]))
        mismatch = self.digest.mismatch(beacon.parts)
        if name in self._sources and len(beacon.parts) == len(self.digest):
            self._current.pop(name, None)
            theirs = free.Digest(*map(str, beacon.parts))
            is_new = name not in self._released or self._released[name][0] != theirs
            if is_new:
                self._peers.alerts.end(CONFIGURATION, f"file of {name}")
                self._released[name] = theirs, None if mismatch else self.codec
            if is_new and not mismatch:
                self._target.adopt(CirclingTarget(self._plan).circle)
            codec = self._released[name][1]
            self._subscribe()
            if not codec and theirs[1:] == self.digest[1:]:
                self._peers.ask(free.PLAN_TOPIC)
            # Another topology is no obstacle once it is known, which takes a moment.
            if codec or (is_new and theirs[1:] == self.digest[1:]):
                mismatch = None
        return self._peers.greet(beacon, mismatch)

    def read(self, frame: bytes) -> Iterator[Heard]:
        if frame[:1] in (*FILE_TOPICS, PORTABLE_TOPIC):
            yield from self._read_or_keep(frame, time.monotonic())
            return
        message = free.decode(frame).message
        assert isinstance(message, free.Told)
        self._require_source(message.name)
        match message:
            case free.Terms():
                self._take_terms(message)
            case free.Described():
                self._learn(message)
            case free.Setup():
                self._take_plan(message)
        waiting = self._waiting
        self._waiting = deque()
        for each in waiting:
            try:
                yield from self._read_or_keep(each.frame, each.since)
            except BadMessage as error:
                self._peers.rejected[error.reason] += 1

    def tend(self) -> None:
        oldest = time.monotonic() - SILENT_SECONDS
        while self._waiting and self._waiting[0].since < oldest:
            self._give_up()
        for key in [key for key, moment in self._asked.items() if moment < oldest]:
            self._stop_asking(key)

    def _read_or_keep(self, frame: bytes, since: float) -> Iterator[Heard]:
        try:
            yield from self._read_message(frame)
        except (_NotYet, UnknownSensors) as error:
            if isinstance(error, UnknownSensors):
                if not self._refused.isdisjoint(error.keys):
                    raise
                self._ask_for(error.keys)
            self._waiting.append(_Waiting(frame, error.reason, since))
            sizes = [len(each.frame) for each in self._waiting]
            while len(self._waiting) > _WAITING_FRAMES or sum(sizes[-len(self._waiting) :]) > _WAITING_BYTES:
                self._give_up()

    def _give_up(self) -> None:
        self._peers.rejected[self._waiting.popleft().reason] += 1

    def _read_message(self, frame: bytes) -> Iterator[Heard]:
        step, round, sender = step_round_sender(fields := self._portable.opened(frame))
        self._require_source(sender)
        is_portable = frame[:1] == PORTABLE_TOPIC
        if sender in self._current and not is_portable:
            return  # A copy of a portable frame, for a released listener.
        codec = self._codec_for(sender, fields[1], is_portable)
        message = codec.message(frame, fields)
        yield step, round, message if is_portable else PortableBundle.of(message, codec.table)

    def _codec_for(self, sender: str, run: str, is_portable: bool) -> Codec:
        own = self._portable if is_portable else self.codec
        if run == own.run:
            return own
        if is_portable and sender in self._current:
            terms, codec = self._current[sender]
            if run == codec.run:
                if self._terms.mismatch(terms):
                    raise BadMessage("other run")
                return codec
        elif not is_portable and sender in self._released:
            digest, its_codec = self._released[sender]
            if digest[1:] != self.digest[1:]:
                raise BadMessage("other run")
            if its_codec and run == its_codec.run:
                return its_codec
        raise _NotYet("other run")

    def _take_terms(self, terms: free.Terms) -> None:
        origin = terms.checked_origin()
        agrees = not self._terms.mismatch(terms)
        if agrees and len(origin) != len(self._plan.origin):
            raise BadMessage("wrong shape")
        if agrees:
            self._target.adopt(Circle.checked(terms.circle))
        codec = self._portable.within(self._plan.table.measured_from(origin))
        codec.run = terms.run
        self._current[terms.name] = terms, codec
        self._has_told.add(terms.name)
        self._released.pop(terms.name, None)
        self._peers.alerts.end(CONFIGURATION, f"file of {terms.name}")
        self._subscribe()

    def _take_plan(self, setup: free.Setup) -> None:
        """A released source's. Its frames are then read by its file, and answered by it."""
        digest, codec = self._released.get(setup.name, (None, None))
        if codec or not digest or digest[1:] != self.digest[1:]:
            return
        source = f"the plan of node {quoted(setup.name)}"
        try:
            plan = Plan.from_document(setup.plan, source)
            theirs = plan.table.directory
            for place in range(len(plan.sensors)):
                self._plan.table.directory.learn(theirs.description(theirs.key_at(place)), source)
        except InputError as error:
            log.warning("%s", error)
            return
        if free.Digest.of(plan) == digest:
            self._released[setup.name] = digest, codec_of(plan, digest.run)
            self._target.adopt(CirclingTarget(plan).circle)
            self._peers.stop_asking(free.PLAN_TOPIC)
            self._peers.alerts.begin(
                CONFIGURATION,
                f"file of {setup.name}",
                f"Node {quoted(setup.name)} runs an earlier release with another topology. It gets no "
                "readings of the sensors that its file lacks, describes otherwise or lists at another place. "
                "Upgrade it.",
            )

    def _learn(self, described: free.Described) -> None:
        key = described.key
        if key not in self._asked:
            return
        self._stop_asking(key)
        source = f"a sensor that node {quoted(described.name)} describes"
        try:
            self._plan.table.directory.learn(described.description, source)
        except InputError as error:
            self._refused.add(key)
            problem = f"{error} Until this node can model it, messages that hold its readings are not used."
            self._peers.alerts.begin(CONFIGURATION, f"sensor {key}", problem)

    def _ask_for(self, keys: list[int]) -> None:
        now = time.monotonic()
        for key in keys[:_MOST_ASKED]:
            is_due = (
                now > self._asked[key] + _ASK_AGAIN_SECONDS
                if key in self._asked
                else len(self._asked) < _MOST_ASKED
            )
            if is_due:
                self._asked[key] = now
                self._peers.ask(free.description_topic(key))

    def _stop_asking(self, key: int) -> None:
        del self._asked[key]
        self._peers.stop_asking(free.description_topic(key))

    def _subscribe(self) -> None:
        """A source sends frames by its file only to those who ask, so ask only while one may need to."""
        may_be_released = len(self._current) < len(self._sources) and not self._plan.settings.scope
        self._peers.listen_to([PORTABLE_TOPIC, free.TERMS_TOPIC, *FILE_TOPICS * may_be_released])

    def _file_codecs(self) -> dict[free.Digest, Codec]:
        """Those of the released neighbours, or else that of its own file."""
        theirs = {digest: codec for digest, codec in self._released.values() if codec}
        return theirs or {self.digest: self.codec}


def _in_file_terms(message: PortableBundle, codec: Codec, step: int) -> Publication | None:
    """A lone target's message and a flood of scans go bare."""
    bundle = message.in_terms_of(codec.table, step)
    if len(bundle.parts) != 1:
        return bundle if bundle.parts else None
    label, _, own, _ = bundle.parts[0]
    return own if label == LONE and not isinstance(own, TrackMessage) else bundle
