"""One target at one node, or at the centre: a fusion method, with acquisition around it."""

from collections.abc import Hashable, Sequence
from typing import Any, Protocol

from primex.acquisition.acquisition import Acquisition
from primex.acquisition.message import AcquisitionMessage
from primex.acquisition.reacquisition import Assessment, Status
from primex.bus.data import Publication
from primex.estimation.gaussian import Gaussian
from primex.estimation.innovation import Innovation
from primex.estimation.reading import Readings, SensorReadings
from primex.fusion.tick import Tick
from primex.methods.centralized import Centralized
from primex.methods.method import Method
from primex.tracks.estimators import Estimators


class TrackObserver(Protocol):
    """Is told how the readings fit the tracks. One serves all the tracks of a node."""

    def observe(self, sensor: str, innovations: Sequence[Innovation], settled: bool, track: Hashable) -> None:
        """A step's readings of one track. Unless that is `settled`, its prediction says nothing."""

    def count(self, sensor: str, readings: int) -> None:
        """Readings that cannot be judged, since a track takes only those that fit it."""

    def note_acquisitions(self, step: int, assessments: Sequence[Assessment], is_open: bool) -> None:
        """At the end of a step. `is_open` says whether some track is still without a position."""


class Track:
    def __init__(
        self, method: Method[Any], estimators: Estimators, observer: TrackObserver | None = None
    ) -> None:
        self.method = method
        self.acquisition = Acquisition(estimators.plan, estimators.find_fix, estimators.divergence_detector)
        self.may_acquire = estimators.plan.acquires
        """A replay turns it off, since acquisition is slow."""
        self.is_settled = False
        """Whether the step's prediction was that of a sound track, and the track has not been replaced."""
        self.tick = Tick(-1, 0, 0)
        self._plan = estimators.plan
        self._observer = observer
        self._identity = object()
        """What the observer knows the track by, without keeping it alive."""
        self._innovations: dict[str, list[Innovation]] = {}
        self._was_present = False
        self._provisional: Gaussian | None = None
        self._told = -1

    @classmethod
    def central(cls, estimators: Estimators, observer: TrackObserver | None = None) -> "Track":
        """One that filters the readings of all sensors."""
        plan = estimators.plan
        return cls(Centralized(plan.topology.names[0], plan), estimators, observer)

    @property
    def density(self) -> Gaussian:
        """The estimate. While an acquisition is open, it covers every place that the readings allow."""
        return self._provisional or self.method.density

    @property
    def is_fix(self) -> bool:
        """Whether the estimate rests on readings within the window, and they leave no doubt of the place."""
        is_sought = self._provisional is not None or self.acquisition.is_open
        return not is_sought and bool(self.method.code >> self._plan.codebook.priors)

    def forget(self) -> None:
        """Before the first step: start with no prior."""
        self.method.restart(self._plan.unknown_density())

    def begin_step(self, tick: Tick, readings: SensorReadings) -> None:
        self._was_present = tick.step == self.tick.step + 1
        self.is_settled = self._was_present and not self.acquisition.is_open
        self.tick = tick
        self._provisional = None
        self._innovations = {}
        self.method.begin_step_with(tick, readings)
        if self.acquisition.buffer and self.may_acquire:
            self.acquisition.begin_step(tick)
        for sensor, own in readings.items():
            self._check(sensor, own)

    def measure(self, readings: Readings) -> None:
        """Take the node's own readings, which came after a step began without any."""
        self.method.measure(readings)
        self._check(self.method.name, readings)

    def offer(self) -> Publication | None:
        acquisition = self.acquisition
        method = self.method
        if not (buffer := acquisition.buffer):
            return method.offer()
        # A density that has been found too vague or wrong is not sent to the neighbours.
        message: Publication | None = method.offer(silent=acquisition.is_open)
        # Once in each step the whole buffer goes out, which makes up for lost messages.
        entries = [entry for entry in buffer.entries() if method.round == 1 or entry[:2] in buffer.unsent]
        buffer.unsent.clear()
        if not entries and acquisition.asked == self._told:
            return message
        self._told = acquisition.asked
        return AcquisitionMessage(method.name, acquisition.asked, entries, message)

    def receive(self, messages: Sequence[Publication], age: int = 0) -> None:
        """`age` is how many steps ago they were sent."""
        if AcquisitionMessage in map(type, messages):
            messages = [*filter(None, map(self._unwrapped, messages))]
        if age:
            self.method.receive_late(messages, age)
        else:
            self.method.receive(messages)

    def end_step(self) -> Assessment | None:
        """Returns what the acquisition made of the method's density, if there is one."""
        method = self.method
        acquisition = self.acquisition
        assessment = None
        # A method that filters others' readings itself can lose the track where no sensor does.
        if method.relays_readings and self.may_acquire:
            acquisition.audit(self.tick, method)
        if acquisition.buffer and self.may_acquire:
            assessment = acquisition.conclude(self.tick, method.predicted, method.density)
        if assessment and assessment.status is not Status.SOUND:
            self.is_settled = False
            if assessment.restarts:
                method.restart(assessment.density)
            else:
                self._provisional = assessment.density
        if self._observer:
            for sensor, innovations in self._innovations.items():
                self._observer.observe(sensor, innovations, self.is_settled, self._identity)
        return assessment

    def _unwrapped(self, message: Publication) -> Publication | None:
        """The method's own message, after joining any acquisition that it came with."""
        if not isinstance(message, AcquisitionMessage):
            return message
        self.acquisition.join(self.tick.step, message.asked, message.entries)
        return message.enclosed

    def _check(self, sensor: str, readings: Readings) -> None:
        if not (self._observer or self.may_acquire):
            return
        update = self.method.measurement_update(self._plan.sensors[sensor], readings)
        innovations = self._innovations[sensor] = update.innovations
        if self.may_acquire:
            # Back from an absence, a node hears its neighbours before it judges its readings.
            judged = innovations if self._was_present else []
            self.acquisition.observe(self.tick, self._plan.number_of(sensor), readings, judged)
