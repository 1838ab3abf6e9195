"""Free-running nodes' statuses, gathered into finished steps. No node waits for this."""

from collections import Counter, deque
from collections.abc import Callable, Iterable, Mapping, Set
from dataclasses import replace
from statistics import median_low
from typing import NamedTuple

from coordinator.membership import Member, State
from coordinator.reports import Reports, counts_of
from primex import limits
from primex.alerts import CAUSES, SILENT, Alert
from primex.bus import control, free
from primex.bus.addresses import Address
from primex.bus.data import Codec
from primex.bus.frames import BadMessage, require
from primex.bus.likelihoods import unpack_shares
from primex.bus.peers import SILENT_SECONDS, Peers
from primex.bus.readings import unpack_readings
from primex.calibration.health.report import Report
from primex.drivers.free_node import FARTHEST_AHEAD
from primex.drivers.network import States, Turn
from primex.errors import quoted
from primex.estimation.gaussian import Gaussian
from primex.estimation.reading import LONE, NANOSECONDS, Readings, SensorReadings
from primex.estimation.stacks import Array
from primex.fusion.translation import Translation, TranslationByName
from primex.plan import Plan
from primex.tracks.base import TrackEstimate
from primex.tracks.factory import codec_of

BACKLOG = 2000
"""The steps that are kept of each node."""
_MOST_ALERTS = 4
"""Of one node and cause."""
_LONGEST_ALERT = 500


class _Finished(NamedTuple):
    """One node's step, checked."""

    step: int
    member: Member
    status: free.Status
    tracks: list[TrackEstimate]
    shares: Array | None
    readings: Readings


class _Form(NamedTuple):
    """How a node's statuses are read, given its files."""

    codec: Codec
    translation: Translation | None
    mismatch: free.Mismatch | None

    def estimate(self, label: str, density: Gaussian, code: int) -> TrackEstimate:
        if to := self.translation:
            require(code.bit_length() <= to.source.codebook.bit(0, to.source.codebook.window))
            return TrackEstimate(label, to.density(density), to.code(code))
        return TrackEstimate(label, density, code)


class ClosedStep(NamedTuple):
    """What all nodes did in one step."""

    readings: SensorReadings
    senders: list[int]
    size: int
    states: States

    def turn(self, has_labels: bool) -> Turn:
        """A node may hold both kinds of track, as when it has not yet heard a name. A run shows one kind."""
        return Turn(self.senders, self.size, self.states.keeping(has_labels))


class Collector:
    def __init__(self, plan: Plan, peers: Peers, pace: float = 1.0) -> None:
        self._plan = plan
        self._peers = peers
        self.run = free.Digest.of(plan).run
        self._terms = free.Terms.of("", plan)
        self._forms: dict[tuple[str, str], _Form] = {}
        """By a node's name and run id."""
        self._own_form = _Form(codec_of(plan), None, None)
        self.is_outdated = False
        """Whether a node has files that it has not been told of."""
        self.on_terms: Callable[[free.Terms], None] = lambda terms: None
        self.period = plan.scenario.period_ns
        self.longest_lag = max(FARTHEST_AHEAD, SILENT_SECONDS * pace / plan.scenario.period)
        """In steps. A node that is further behind is not waited for."""
        self.members: dict[str, Member] = {}
        self.on_change: Callable[[Member], None] = lambda member: None
        self.on_beacon: Callable[[free.Beacon], None] = lambda beacon: None
        self.ignored: Counter[str] = Counter()
        self._passed: dict[str, int] = {}
        """For each node that is present, the last step that it has finished or skipped."""
        self._finished = {name: deque[_Finished](maxlen=BACKLOG) for name in plan.topology.names}
        self._named: dict[str, tuple[int, list[TrackEstimate]]] = {}
        """Each node's step whose status is still to come, and its named tracks so far."""
        self._reports = Reports(plan)
        self._alerts: dict[str, list[Alert]] = {}
        self._counted: dict[tuple[str, str], Counter[str]] = {}
        peers.on_change = lambda name, is_heard: None if is_heard else self._mark(name, "absent")

    @property
    def rejected(self) -> Counter[str]:
        return self._peers.rejected

    @property
    def middle_step(self) -> int | None:
        """The last that half of the nodes have passed. A node with a wrong clock does not move it."""
        return median_low(self._passed.values()) if self._passed else None

    def reports(self) -> Mapping[str, Report]:
        return self._reports.latest

    def alerts(self) -> list[Alert]:
        """Those in force at the nodes, as of their last word."""
        return [alert for own in self._alerts.values() for alert in own]

    def follow(self, addresses: Mapping[str, Address]) -> None:
        self._peers.follow(addresses)
        for name, address in addresses.items():
            self.members[name] = Member(name, self._plan.topology.index[name], b"", str(address), 0)

    def expect(self, run: str, plan: Plan, names: Iterable[str]) -> None:
        """These nodes have this plan, which may differ from the collector's."""
        mismatch = self._terms.mismatch(free.Terms.of("", plan))
        form = _Form(codec_of(plan), TranslationByName(plan.table, self._plan.table), mismatch)
        self._forms |= {(name, run): form for name in names if run != self.run}

    def read(self) -> None:
        """Take in what has arrived. Call this at least every half second."""
        for frame in self._peers.frames():
            try:
                self._take(free.decode(frame))
            except BadMessage as error:
                self.rejected[error.reason] += 1
        self._peers.tend()

    def is_complete(self, step: int, down: Set[str] = frozenset()) -> bool:
        """Whether every node has passed the step, but for those that are absent, `down` or far behind."""
        if (middle := self.middle_step) is None:
            return False
        oldest = middle - self.longest_lag
        return not any(oldest <= own < step for name, own in self._passed.items() if name not in down)

    def close(self, step: int) -> ClosedStep | None:
        """None if no node took the step."""
        found = []
        for own in self._finished.values():
            while own and own[0].step < step:
                own.popleft()
            if own and own[0].step == step:
                found.append(own.popleft())
        if not found:
            return None
        for each in found:
            self._note_health(each.member, each.status)
        self._reports.end_step()
        held = {each.member.place: each.tracks for each in found}
        shares = {each.member.place: each.shares for each in found if each.shares is not None}
        states = States.of(held)._replace(shares=shares)
        senders = [each.member.place for each in found for _ in range(each.status.messages)]
        readings = {each.member.name: each.readings for each in found if each.readings}
        return ClosedStep(readings, senders, sum(each.status.size for each in found), states)

    def _take(self, envelope: control.Envelope) -> None:
        message = envelope.message
        step = envelope.step
        if abs(step * self.period) > limits.SECONDS * NANOSECONDS:
            raise BadMessage("out of step")
        if isinstance(message, free.Beacon):
            form = self._form_of(message.name, envelope.run)
            self.is_outdated |= not form and message.name in self.members
            if self._peers.greet(message, form and form.mismatch) and form:
                self._pass(message.name, step - 1)
                self.on_beacon(message)
            else:
                self._mark(message.name, "absent")
        elif isinstance(message, free.Terms):
            message.checked_origin()
            if not self._terms.mismatch(message):
                self.on_terms(message)
        elif isinstance(message, free.Troubles):
            self._take_troubles(message)
        elif isinstance(message, free.Status | free.Named):
            form = self._form_of(message.name, envelope.run)
            if not form or form.mismatch:
                raise BadMessage("other run")
            if message.name not in self.members:
                raise BadMessage("unknown sender")
            if isinstance(message, free.Named):
                self._take_named(step, message, form)
                return
            finished = self._checked(step, message, form)
            own = self._finished[message.name]
            while own and own[-1].step >= step:  # Its clock has been set back.
                own.pop()
            own.append(finished)
            self._pass(message.name, step)

    def _form_of(self, name: str, run: str) -> _Form | None:
        return self._own_form if run == self.run else self._forms.get((name, run))

    def _take_troubles(self, message: free.Troubles) -> None:
        name = message.name
        if name not in self.members:
            raise BadMessage("unknown sender")
        self._alerts[name] = [
            Alert(
                cause,
                name if cause == SILENT else f"{name}: {k}",
                f"At node {quoted(name)}: {text[:_LONGEST_ALERT]}",
            )
            for cause in CAUSES
            for k, text in enumerate(
                [each.text for each in message.alerts if each.cause == cause][:_MOST_ALERTS]
            )
        ]

    def _take_named(self, step: int, message: free.Named, form: _Form) -> None:
        tracks = [form.estimate(*form.codec.unpack_row(row)) for row in message.tracks]
        self._named[message.name] = step, (self._named_in(step, message.name) + tracks)[: limits.TARGETS]

    def _named_in(self, step: int, name: str) -> list[TrackEstimate]:
        told, tracks = self._named.pop(name, (step, []))
        return tracks if told == step else []

    def _checked(self, step: int, status: free.Status, form: _Form) -> _Finished:
        codec = form.codec
        member = self.members[status.name]
        sensor = self._plan.sensors.get(status.name)
        if (
            len(status.estimates) > 1
            or len(status.readings) > bool(sensor)
            or not (0 <= status.messages <= 10**5 and status.size >= 0)
        ):
            raise BadMessage("wrong shape")
        tracks = self._named_in(step, status.name)
        shares = None
        if status.estimates:
            code, density, packed = status.estimates[0]
            lone = codec.gaussian(codec.densities.check(density))
            tracks.append(form.estimate(LONE, lone, codec.unpack_code(step, code)))
            shares = unpack_shares(packed, codec.table.codebook.sensors) if packed else None
        if shares is not None and form.translation:
            shares = form.translation.shares(shares)
        if member.identity != status.life:
            member = self.members[status.name] = replace(member, identity=status.life)
        return _Finished(
            step,
            member,
            status,
            tracks,
            shares,
            unpack_readings(status.readings[0], sensor) if status.readings and sensor else (),
        )

    def _note_health(self, member: Member, status: free.Status) -> None:
        for kind, total in (("rejected", self.rejected), ("ignored", self.ignored)):
            counts = counts_of(getattr(status, kind))
            total += counts - self._counted.get((member.name, kind), Counter())
            self._counted[member.name, kind] = counts
        try:
            self._reports.receive(member, control.Health(status.searches, status.sums))
        except BadMessage as error:
            self.rejected[error.reason] += 1

    def _pass(self, name: str, step: int) -> None:
        self._passed[name] = step
        self._mark(name, "present")

    def _mark(self, name: str, state: State) -> None:
        if state == "absent":
            self._passed.pop(name, None)
        if (member := self.members[name]).state != state:
            member.state = state
            self.on_change(member)
