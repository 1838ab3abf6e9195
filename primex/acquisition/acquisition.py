"""One track's part in acquiring a target that its filter cannot find, or has lost.

A sensor whose readings cannot be linearised, or keep disagreeing, asks for an acquisition. The request floods
the network with every sensor's last few raw readings, and each node solves the same small problem.
"""

import itertools
from collections import defaultdict, deque
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

from primex.acquisition.buffer import BufferEntry, ReadingBuffer
from primex.acquisition.divergence import DivergenceDetector
from primex.acquisition.fix import Fix, FixProblem
from primex.acquisition.reacquisition import Assessment, Reacquisition, Status
from primex.estimation.gaussian import Gaussian
from primex.estimation.innovation import Innovation
from primex.estimation.reading import Readings
from primex.fusion.tick import Tick
from primex.methods.method import Method
from primex.plan import Plan

_REMEMBERED_STEPS = 4
"""Of each sensor. They are what an acquisition starts with, and are enough to show a velocity."""
_OLDEST_STEP = 64
"""A remembered reading from so many steps ago no longer says where the target is."""
_LINGER_STEPS = 1
"""An acquisition goes on this long after the last request, so that distant readings can still arrive."""
_AUDIT_EVERY = 4
"""In steps. Checking every other sensor's reading would cost as much as filtering it."""
_SILENCE = 3
"""A pause is long if it is this many times the span of the remembered readings."""
_RELAPSE_STEPS = 300
"""A track that is lost again this soon does not shorten the pauses between acquisitions."""
_DISAGREES_SIGMAS = 5.0
"""Chance puts one reading in two million so far off."""
_LINEAR_DISAGREES_SIGMAS = 30.0
"""A linear filter with no outlier rule has no wrong track to settle on, so only gross errors count."""


class Acquisition:
    def __init__(
        self, plan: Plan, solve: Callable[[FixProblem], Fix], detector: Callable[[float], DivergenceDetector]
    ) -> None:
        """`detector` makes one, given its gate in sigmas."""
        self._plan = plan
        self._solve = solve
        self.asked = -1
        """The latest step in which some node is known to have asked."""
        self.buffer: ReadingBuffer | None = None
        """None between acquisitions."""
        self.is_open = False
        """True while the method's density is not good enough, and the readings fix no other."""
        self._reacquisition: Reacquisition | None = None
        self._recent: dict[int, deque[BufferEntry]] = {}
        is_plain = plan.is_linear and plan.scenario.outlier_sigmas is None
        sigmas = _LINEAR_DISAGREES_SIGMAS if is_plain else _DISAGREES_SIGMAS
        self._detectors: defaultdict[int | None, DivergenceDetector] = defaultdict(partial(detector, sigmas))
        """For each of the node's own sensors, and under None for those that it audits."""
        self._until = -1
        self._restarted = -1
        self._relapses_until = -1

    def begin_step(self, tick: Tick) -> None:
        if self.is_open:
            self.join(tick.step, tick.step)
        elif tick.step > self._until:
            self.buffer = None
            self._reacquisition = None

    def observe(self, tick: Tick, sensor: int, readings: Readings, innovations: list[Innovation]) -> None:
        """Keep readings in case of an acquisition, and ask for one if their innovations call for it."""
        if sensor not in self._recent:
            self._recent[sensor] = deque(maxlen=_REMEMBERED_STEPS)
        recent = self._recent[sensor]
        if len(recent) > 1 and tick.time - recent[-1].time > _SILENCE * (recent[-1].time - recent[0].time):
            self._detectors[sensor].note_silence()
        entry = BufferEntry(sensor, tick.step, tick.time, readings)
        recent.append(entry)
        if self.buffer:
            self.buffer.add([entry])
        if innovations and self._detectors[sensor].asks_for_acquisition(innovations):
            self.join(tick.step, tick.step)

    def audit(self, tick: Tick, method: Method[Any]) -> None:
        """Every few steps, check another sensor's readings, and ask for an acquisition if they disagree."""
        turn, rest = divmod(tick.step, _AUDIT_EVERY)
        if not (self.buffer or rest) and (heard := method.readings_heard()):
            # The sensors take turns, so that one faulty sensor does not look like a lost track.
            slot, readings = heard[turn % len(heard)]
            update = method.measurement_update(self._plan.sensor_list[slot], readings)
            if self._detectors[None].asks_for_acquisition(update.innovations):
                self.join(tick.step, tick.step)
        if self.buffer:
            number_at = self._plan.table.number_at
            heard = method.readings_heard()
            self.buffer.add(BufferEntry(number_at(slot), tick.step, tick.time, own) for slot, own in heard)

    def join(self, step: int, asked: int, entries: Iterable[BufferEntry] = ()) -> None:
        """Take part in an acquisition that was asked for, and take in its readings."""
        if asked > self.asked:
            self.asked = asked
            self._until = step + _LINGER_STEPS
            if not self.buffer:
                remembered = itertools.chain(*self._recent.values())
                self.buffer = ReadingBuffer(self._plan.table.digest_bits)
                self.buffer.add(entry for entry in remembered if entry.step > step - _OLDEST_STEP)
        if self.buffer:
            self.buffer.add(entries)

    def conclude(self, tick: Tick, predicted: Gaussian, held: Gaussian) -> Assessment | None:
        """At the end of a step, assess the method's density, unless there is nothing new to go by."""
        buffer = self.buffer
        if not buffer:
            return None
        if not self._reacquisition:
            self._reacquisition = Reacquisition(self._plan, self._solve, tick, predicted, self._restarted)
        if not (self.is_open or (buffer.has_grown and self.asked > self._restarted)):
            return None
        assessment = self._reacquisition.assess(tick, buffer, held)
        buffer.has_grown = False
        self.is_open = assessment.status is Status.OPEN
        if assessment.restarts:
            self._restart(tick.step, assessment.status is Status.LOST)
        return assessment

    def _restart(self, step: int, was_lost: bool) -> None:
        is_relapse = was_lost and step < self._relapses_until
        if was_lost:
            self._relapses_until = step + _RELAPSE_STEPS
        self._reacquisition = None
        self._restarted = step
        # A faulty sensor will drag the track off again, and must not keep the network acquiring for ever.
        if not is_relapse:
            for detector in self._detectors.values():
                detector.reset()
