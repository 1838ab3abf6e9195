"""Triggers: whether a node transmits in a round."""

import math
from abc import ABC, abstractmethod
from typing import Any, ClassVar, Protocol

import numpy as np

from primex.estimation.gaussian import Gaussian
from primex.registry import Registered, lookup, register
from primex.settings import Settings


class Speaker(Protocol):
    """What a trigger may read of its node."""

    step: int
    round: int
    code: int
    sent_code: int
    sent_density: Gaussian | None

    @property
    def density(self) -> Gaussian: ...

    def news(self) -> int: ...

    def unshared(self) -> int: ...


class Trigger(Registered, ABC):
    """When a node transmits. For a new `--trigger`, write `fires` and `register` the class.

    Each node has its own instance. `settings` holds the run's options, such as `threshold`. The `node`
    that is passed in has `step`, `round`, `code`, `density`, `news()` and `unshared()`, and what it
    last transmitted in this step as `sent_code` and `sent_density`.
    """

    role = "trigger"
    registry: ClassVar[dict[str, type[Any]]] = {}
    batchable: ClassVar[bool] = False
    """True if it never looks at a density's mean. Studies then carry many runs at once."""
    codes_only: ClassVar[bool] = False
    """True if it reads only the node's code, `news()` and `unshared()`. It is not inherited."""
    reads_densities: ClassVar[bool] = True
    """False if it never reads `sent_density`, which `primex-exact` must run its filter again to give."""
    remembers: ClassVar[bool] = False
    """True if `node.unshared()` should draw on earlier steps too."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings

    def opens(self, node: Speaker) -> bool:
        """Return whether a `node` that has not yet transmitted in this step should do so now."""
        return True

    @abstractmethod
    def fires(self, node: Speaker) -> bool:
        """Return whether a `node` that has transmitted in this step should do so again."""


@register("novelty")
class Novelty(Trigger):
    """The code has gained `--min-new-bits` bits since it was last sent."""

    batchable = codes_only = True
    reads_densities = False

    def fires(self, node: Speaker) -> bool:
        return node.news().bit_count() >= self.settings.min_new_bits


@register("always")
class Always(Trigger):
    batchable = codes_only = True
    reads_densities = False

    def fires(self, node: Speaker) -> bool:
        return True


@register("aware")
class Aware(Novelty):
    """Novelty, unless every out-neighbour is known to hold all of this node's bits."""

    remembers = codes_only = True

    def opens(self, node: Speaker) -> bool:
        # A free-running node speaks once in each step regardless, since what it sent may have been lost.
        return self.settings.free_running or bool(node.unshared())

    def fires(self, node: Speaker) -> bool:
        return super().fires(node) and bool(node.unshared())


class _Distance(Trigger):
    """The density has moved further than `--threshold` from the one last sent."""

    def fires(self, node: Speaker) -> bool:
        now = node.density
        sent = node.sent_density
        return sent is None or (now is not sent and self.distance(now, sent) > self.settings.threshold)

    @abstractmethod
    def distance(self, now: Gaussian, sent: Gaussian) -> float: ...


@register("mahalanobis")
class Mahalanobis(_Distance):
    def distance(self, now: Gaussian, sent: Gaussian) -> float:
        """How far the mean has moved, in standard deviations of the density last sent."""
        return math.sqrt(_squared_shift(now, sent))


@register("kl")
class KullbackLeibler(_Distance):
    def distance(self, now: Gaussian, sent: Gaussian) -> float:
        """KL(now ‖ sent) = (tr(Yₛ P) − n − ln det(Yₛ P) + dᵀ Yₛ d) / 2, in nats."""
        ratio = sent.information.dot(now.covariance)
        return float(ratio.trace() - len(ratio) - np.linalg.slogdet(ratio)[1] + _squared_shift(now, sent)) / 2


class _Combined(Trigger):
    def __init__(self, settings: Settings, other: Trigger) -> None:
        super().__init__(settings)
        self._both = Novelty(settings), other
        self._join = all if settings.combine == "and" else any
        self.remembers = other.remembers  # type: ignore[misc]

    def opens(self, node: Speaker) -> bool:
        return self._join(trigger.opens(node) for trigger in self._both)

    def fires(self, node: Speaker) -> bool:
        return self._join(trigger.fires(node) for trigger in self._both)


def build_trigger(settings: Settings) -> Trigger:
    trigger = lookup(Trigger, settings.trigger)(settings)
    return trigger if settings.combine == "alone" else _Combined(settings, trigger)


def _squared_shift(now: Gaussian, sent: Gaussian) -> float:
    shift = now.mean - sent.mean
    return max(0.0, float(shift.dot(sent.information).dot(shift)))
