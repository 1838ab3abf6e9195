"""`primex-shares`: this project's extension of the paper's least-squares rule.

The paper fits a code from two densities, and forgets how much of each reading the result holds. Here
that share is kept for each sensor, and the fit is over all the messages of the step. A node's estimate
is its prior, which holds the earlier steps, plus that likelihood.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from primex.bus.data import EXTENDED_TOPIC, Codec, Publication
from primex.bus.frames import BadMessage
from primex.bus.likelihoods import pack_likelihood, pack_shares, unpack_likelihood, unpack_shares
from primex.estimation.angles import turned_towards, whole_turns
from primex.estimation.gaussian import Array, Gaussian
from primex.estimation.reading import NANOSECONDS, Readings
from primex.fusion.plan import Plan
from primex.fusion.shares import UNITS, Likelihood, best_combination, is_sound
from primex.fusion.tick import Tick
from primex.methods.method import Method
from primex.registry import built_in

_GROWTH = 1.02
"""A node speaks again when the sum of its shares has grown by this factor."""
_LEVELS = 64
"""A density's width is told as round(64 ln tr P), which is good to under 1 %."""
_WIDER = 7
"""A prior is sent to a neighbour whose own is wider by this many levels, about a tenth."""
_MOST_ROWS = 48
_ENOUGH = 0.995


@dataclass(slots=True)
class Contribution(Publication):
    sender: str
    likelihood: Likelihood
    widths: tuple[int, int]
    """Of the sender's prior and of its estimate."""
    prior: Gaussian | None
    angles: Sequence[float] = ()
    """The sender's prediction of the state's angles, which says on which side of the wrap it is."""

    @property
    def code(self) -> int:  # type: ignore[override]
        return _sensors_in(self.likelihood.shares)

    @property
    def topic(self) -> bytes:
        return EXTENDED_TOPIC

    def fields(self, codec: Codec, step: int) -> tuple[object, ...]:
        shares, block = self.likelihood
        prior = self.prior and codec.densities.pack(self.prior)
        return pack_shares(shares), pack_likelihood(block), *self.widths, prior, *self.angles

    @classmethod
    def from_fields(cls, codec: Codec, step: int, sender: str, fields: list[Any]) -> "Contribution":
        plan = codec.plan
        if len(fields) != 5 + len(plan.scenario.motion.angles):
            raise BadMessage("wrong shape")
        shares, block, before, after, prior, *angles = fields
        if not (type(before) is type(after) is int and all(type(a) is float and abs(a) < 7 for a in angles)):
            raise BadMessage("wrong shape")
        likelihood = Likelihood(
            unpack_shares(shares, len(plan.sensors)), unpack_likelihood(block, len(plan.origin))
        )
        density = None if prior is None else codec.gaussian(codec.densities.check(prior))
        return cls(sender, likelihood, (before, after), density, angles)

    def contents(self, plan: Plan, step: int) -> dict[str, Any]:
        shares, block = self.likelihood
        n, prior = len(block), self.prior
        return {
            "shares": {name: w for name, w in zip(plan.sensors, shares.tolist(), strict=True) if w},
            "likelihood": {"matrix": block[:, :n].tolist(), "vector": block[:, n].tolist()},
            "prior": prior and {"mean": prior.mean.tolist(), "covariance": prior.covariance.tolist()},
        }


class _Stage:
    """One step's prior, the likelihoods that were heard in it, and their best combination."""

    def __init__(self, prior: Gaussian, time: int, sensors: int) -> None:
        self.prior, self.time = prior, time
        self.held = Likelihood(np.zeros(sensors), np.zeros_like(prior.block))
        self.total = 0.0
        self.own: list[Likelihood] = []
        self._heard: list[Likelihood] = []
        self._density: Gaussian | None = prior

    @property
    def density(self) -> Gaussian:
        self._density = self._density or Gaussian(self.prior.block + self.held.block, self.prior.origin)
        return self._density

    def consider(self, prior: Gaussian) -> None:
        """Adopt a narrower prior. It holds none of this step's readings, so none counts twice."""
        if prior.covariance.trace() < self.prior.covariance.trace() and is_sound(
            self.held.block, prior.information
        ):
            self.prior, self._density = prior, None

    def fuse(self, rows: list[Likelihood], weights: Array | None) -> None:
        # What older rows had to give is in the combination so far, so the work can be bounded.
        for start in range(0, len(rows), _MOST_ROWS):
            self._heard = [*self._heard, *rows[start : start + _MOST_ROWS]][-_MOST_ROWS:]
            candidates = [*self.own, *self._heard, *([self.held] if self.total else [])]
            if best := best_combination(candidates, weights, self.prior.information):
                self.hold(best, weights)

    def hold(self, likelihood: Likelihood, weights: Array | None) -> None:
        total = float(likelihood.shares.sum() if weights is None else likelihood.shares.dot(weights))
        if total > self.total:
            self.held, self.total, self._density = likelihood, total, None


@built_in("primex-shares")
class Shares(Method[Contribution]):
    publishes = Contribution
    batchable = True

    def __init__(self, name: str, plan: Plan) -> None:
        super().__init__(name, plan)
        reliabilities = np.array([sensor.reliability for sensor in plan.sensor_list])
        self._weights = reliabilities / reliabilities.mean() if plan.settings.weighted else None
        self._stage = _Stage(plan.prior(self.code), 0, len(plan.sensors))
        self._restarted: Gaussian | None = None
        self._sent_total, self._sent_prior = 0.0, math.inf
        self._behind = set(self.listeners) if plan.codebook.priors > 1 else set()
        """The listeners whose prior may be wider than this node's."""
        self._is_back = False

    @property
    def density(self) -> Gaussian:  # type: ignore[override]
        return self._restarted or self._stage.density

    @property
    def shares(self) -> Array:
        return self._stage.held.shares

    def begin_step(self, tick: Tick, readings: Readings = ()) -> None:
        if self.step >= 0:
            self._note_who_is_behind()
        super().begin_step(tick, readings)

    def restart(self, density: Gaussian) -> None:
        self._restarted = density

    def news(self) -> int:
        grown = self._stage.total > self._sent_total * _GROWTH
        return self.code & ~self.sent_code or self.code if grown else 0

    def fuse(self, messages: Sequence[Contribution]) -> None:
        stage = self._stage
        for message in messages:
            if message.prior:
                stage.consider(message.prior)
        rows = [message.likelihood for message in messages if message.likelihood.shares.any()]
        if rows and stage.total < _ENOUGH * len(self.plan.sensors):
            stage.fuse(rows, self._weights)
            self.code |= _sensors_in(stage.held.shares) << self.plan.codebook.priors

    def _aligned(self, message: Contribution) -> Contribution:
        mean, theirs = self.predicted.mean, self.predicted.mean
        theirs[self._angles] = message.angles
        shares, block = message.likelihood
        block = block.copy()
        block[:, len(mean) :] += block[:, : len(mean)].dot(whole_turns(theirs, mean, self._angles))[:, None]
        prior = message.prior and turned_towards(message.prior, mean, self._angles)
        return replace(message, likelihood=Likelihood(shares, block), prior=prior)

    def _filter(self, tick: Tick, readings: Readings, missed: int) -> bool:
        plan, since = self.plan, self._stage.time if tick.step > missed else tick.start
        self.predicted = plan.filter.predict(self.density, (tick.time - since) / NANOSECONDS)
        stage = self._stage = _Stage(self.predicted, tick.time, len(plan.sensors))
        self._restarted, self._sent_total, self._sent_prior = None, 0.0, math.inf
        # After an absence the mean may be far off, so the node asks for a prior and linearises nothing.
        self._is_back = missed > 0
        if not readings or self._is_back:
            return False
        shares = np.zeros(len(plan.sensors))
        shares[plan.sensor_index[self.name]] = 1.0
        stage.own = [
            Likelihood(shares, plan.filter.likelihood(self.predicted, plan.sensors[self.name], readings))
        ]
        stage.hold(stage.own[0], self._weights)
        return True

    def _speak(self) -> Contribution | None:
        stage, trigger = self._stage, self.trigger
        wanted = trigger.fires(self) if self._sent_total else stage.total > 0 and trigger.opens(self)
        prior = stage.prior if self._owes_prior() else None
        if not (wanted or prior or self._is_back):
            return None
        widths = _width(stage.prior), _width(stage.density)
        self._sent_total, self._is_back = stage.total, False
        self.sent_code, self.sent_density = self.code, stage.density
        if prior:
            self._sent_prior, self._behind = widths[0], set()
        likelihood = Likelihood(np.round(stage.held.shares * UNITS) / UNITS, stage.held.block)
        return Contribution(
            self.name,
            likelihood,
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
        if self._stage.total or self._restarted:
            width, latest = _width(self.density) + _WIDER, self.latest
            self._behind = {
                name for name in self.listeners if name not in latest or latest[name].widths[1] >= width
            }

    def _held_by(self, listener: str) -> int:
        """Every earlier step, and the readings of which it has shown a whole share."""
        book = self.plan.codebook
        held = self.code & ~(((1 << book.sensors) - 1) << book.priors)
        if listener in self.latest:
            held |= _sensors_in(np.abs(self.latest[listener].likelihood.shares - 1) < 0.05) << book.priors
        return held


def _width(density: Gaussian) -> int:
    return round(_LEVELS * math.log(density.covariance.trace()))


def _sensors_in(shares: Any) -> int:
    return int.from_bytes(np.packbits(np.abs(shares) * UNITS > 0.5, bitorder="little").tobytes(), "little")
