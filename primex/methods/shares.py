"""`primex-shares`: this project's extension of the paper's least-squares rule.

The paper fits a code from two densities, and forgets how much of each reading the result holds. Here
that share is kept for each sensor, and the fit is over all the messages of the step. A node's estimate
is its prior, which holds the earlier steps, plus that likelihood.
"""

import itertools
import math
from collections import deque
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from primex.bus.contribution import Contribution
from primex.estimation.angles import shifted, turned_towards, whole_turns
from primex.estimation.gaussian import Gaussian, squared_sigmas
from primex.estimation.reading import NANOSECONDS, Readings
from primex.estimation.stacks import Array
from primex.fusion.shares import Likelihood, Stage, padded
from primex.fusion.tick import Tick
from primex.methods.method import Method
from primex.plan import Plan
from primex.registry import register_unless_taken

_GROWTH = 0.02
_MUCH_GROWTH = 0.5
"""A node speaks again when the sum of its shares has grown by this part, or by this many readings."""
_LEVELS = 64
"""A density's width is told as round(64 ln tr P), which is good to under 1 %."""
_WIDER = 7
"""A prior is sent to a neighbour whose own is wider by this many levels, about a tenth."""
_PAST_STEPS = 4
"""A free-running node still fuses a message in its own step if that is no older than this."""
_ENOUGH = 0.995
"""A node that holds this much of all sensors' readings fits no more."""
_WHOLE = 0.05
"""A share this near 1 leaves nothing worth sending."""
_BY_RELIABILITY = 0.5
"""The rest of the weight is even, so that no sensor counts for nothing beside a precise one."""
_AGREES = 4.0
"""Two priors agree within this squared Mahalanobis distance for each component of the state."""


@register_unless_taken("primex-shares")
class Shares(Method[Contribution]):
    publishes = Contribution
    batchable = True
    sends_code = False

    def __init__(self, name: str, plan: Plan) -> None:
        super().__init__(name, plan)
        self._weights = partial(plan.codebook.weights, 1.0 if plan.settings.weighted else _BY_RELIABILITY)
        self._stage = Stage(plan.prior(self.code), 0, self._weights())
        self._sent_shares = self.shares
        self._past: deque[Stage] = deque(maxlen=_PAST_STEPS if plan.settings.free_running else 0)
        """The steps before this one, latest first, which late messages may still improve."""
        self._restarted: Gaussian | None = None
        self._sent_total = 0.0
        self._sent_prior = math.inf
        self._behind = set(self.listeners) if plan.codebook.priors > 1 else set()
        """The listeners whose prior may be wider than this node's."""
        self._is_back = self._is_wary = False

    @property
    def density(self) -> Gaussian:  # type: ignore[override]
        return self._restarted or self._stage.density

    @property
    def shares(self) -> Array:  # type: ignore[override]
        return self._stage.shares

    def begin_step(self, tick: Tick, readings: Readings = ()) -> None:
        if self.step >= 0:
            self._note_who_is_behind()
        super().begin_step(tick, readings)

    def restart(self, density: Gaussian) -> None:
        self._restarted = density
        self._is_wary = True
        self._past.clear()

    def news(self) -> int:
        """The readings whose shares have changed since they were sent, once their sum has grown enough."""
        grown = self._stage.total - self._sent_total > min(_GROWTH * self._sent_total, _MUCH_GROWTH)
        shares = self.shares
        return self.plan.codebook.fresh_code(shares != padded(self._sent_shares, len(shares))) if grown else 0

    def fuse(self, messages: Sequence[Contribution]) -> None:
        if not messages:
            return
        held = self._stage.held
        self._take(messages, self._stage)
        if self._stage.held is not held:
            self.code |= self.plan.codebook.fresh_code(self.shares)

    def receive_late(self, messages: Sequence[Contribution], age: int) -> None:
        """They are fused in their own step, and what that gains is carried forward as a prior."""
        if age <= len(self._past):
            stages = [self._stage, *self._past][age::-1]
            before = stages[0].density
            self._take(
                [self._aligned(each, stages[0].prior) for each in messages] if self._angles else messages,
                stages[0],
            )
            if stages[0].density is not before:
                for earlier, later in itertools.pairwise(stages):
                    later.consider(
                        self.plan.filter.predict(earlier.density, (later.time - earlier.time) / NANOSECONDS)
                    )
        else:
            # Their step is no longer kept, but a neighbour's prior may still be better than this node's.
            dt = age * self.plan.scenario.period
            priors = [self.plan.filter.predict(each.prior, dt) for each in messages if each.prior]
            self._consider(priors, self._stage)

    def _take(self, messages: Sequence[Contribution], stage: Stage) -> None:
        self._keep_up(stage)
        self._consider([message.prior for message in messages if message.prior], stage)
        rows = [message.likelihood for message in messages if message.code]
        if rows and stage.total < _ENOUGH * self._attainable(rows, stage):
            stage.fuse(rows)

    def _attainable(self, rows: list[Likelihood], stage: Stage) -> float:
        """The total with every share at 1. Under a scope, most of a node's sensors read other targets."""
        if not self.plan.settings.scope:
            return sum(stage.weights.tolist())
        held = {slot for row in (stage.held, *rows) for slot in row.shares.nonzero()[0].tolist()}
        return sum(map(stage.weights.item, held))

    def _keep_up(self, stage: Stage) -> None:
        if len(stage.weights) < self.plan.codebook.sensors:
            stage.widen(self._weights())

    def _consider(self, priors: list[Gaussian], stage: Stage) -> None:
        for prior in priors:
            # After a restart, a neighbour may still hold the narrow prior that was found to be wrong.
            stage.consider(prior, _agree if self._is_wary else None)

    def _aligned(self, message: Contribution, own: Gaussian | None = None) -> Contribution:
        mean = (own or self.predicted).mean
        theirs = mean.copy()
        theirs[self._angles] = message.angles
        shares, block = message.likelihood
        block = shifted(Gaussian(block, self.plan.origin), whole_turns(theirs, mean, self._angles)).block
        prior = message.prior and turned_towards(message.prior, mean, self._angles)
        return replace(message, likelihood=Likelihood(shares, block), prior=prior)

    def _filter(self, tick: Tick, readings: Readings, missed: int) -> bool:
        plan = self.plan
        since = self._stage.time if tick.step > missed else tick.start
        self.predicted = plan.filter.predict(self.density, (tick.time - since) / NANOSECONDS)
        if missed:
            self._past.clear()
        elif tick.step and not self._restarted:
            self._past.appendleft(self._stage)
        stage = self._stage = Stage(self.predicted, tick.time, self._weights())
        self._restarted = None
        self._sent_total = 0.0
        self._sent_prior = math.inf
        self._sent_shares = stage.held.shares
        self.sent_density = self.predicted
        # After an absence the mean may be far off, so the node asks for a prior and linearises nothing.
        self._is_back = missed > 0
        self._is_wary &= not self._is_back
        if not readings or self._is_back:
            return False
        self._update(readings)
        return True

    def _update(self, readings: Readings) -> None:
        plan = self.plan
        stage = self._stage
        self._keep_up(stage)
        shares = np.zeros(plan.codebook.sensors)
        shares[plan.sensor_index[self.name]] = 1.0
        stage.own = [
            Likelihood(shares, self.measurement_update(self.plan.sensors[self.name], readings).likelihood())
        ]
        if stage.total:
            stage.fuse(stage.own)
        else:
            stage.hold(stage.own[0])

    def _speak(self) -> Contribution | None:
        stage = self._stage
        trigger = self.trigger
        wanted = trigger.opens(self) if stage.total and not self._sent_total else trigger.fires(self)
        prior = stage.prior if self._owes_prior() else None
        # A free-running node speaks even if it holds no reading. Its neighbours then see how wide its prior
        # is, and can send again a prior that was lost.
        wanted |= self.plan.settings.free_running and self.round == 1
        if not (wanted or prior or self._is_back):
            return None
        widths = _width(stage.prior), _width(stage.density)
        self._sent_total = stage.total
        self._sent_shares = self.shares
        self._is_back = False
        self.sent_code = self.code
        self.sent_density = stage.density
        if prior:
            self._sent_prior = widths[0]
            self._behind = set()
        return Contribution(
            self.name,
            self.plan.codebook.fresh_code(self._sent_shares),
            stage.as_sent(),
            widths,
            prior,
            self.predicted.mean[self._angles].tolist() if self._angles else (),
        )

    def _owes_prior(self) -> bool:
        if self._behind:
            return True
        told = [self.latest[name].widths[0] for name in self.listeners if name in self.latest]
        # A listener that has not spoken is taken to have what this node started the step with.
        if len(told) < len(self.listeners) and self._stage.prior is not self.predicted:
            told.append(_width(self.predicted))
        return bool(told) and min(max(told), self._sent_prior) >= _width(self._stage.prior) + _WIDER

    def _note_who_is_behind(self) -> None:
        """At the end of a step: the listeners that have shown no estimate nearly as narrow as this."""
        if self._stage.total or self.density is not self.predicted:
            width = _width(self.density) + _WIDER
            latest = self.latest
            self._behind = {
                name for name in self.listeners if name not in latest or latest[name].widths[1] >= width
            }

    def _held_by(self, listener: str) -> int:
        """Every earlier step, and the readings of which it has shown a whole share."""
        book = self.plan.codebook
        held = self.code ^ book.fresh(self.code)
        if listener in self.latest:
            held |= book.fresh_code(np.abs(self.latest[listener].likelihood.shares - 1) < _WHOLE)
        return held


def _agree(one: Gaussian, other: Gaussian) -> bool:
    gap = one.mean - other.mean
    return squared_sigmas(gap, one.covariance + other.covariance) < _AGREES * len(gap)


def _width(density: Gaussian) -> int:
    return round(_LEVELS * math.log(density.total_variance))
