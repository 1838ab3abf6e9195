"""A topology, a scenario and settings, checked against each other: all that the nodes of a run share."""

import copy
import math
from collections.abc import Iterable
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from primex import limits
from primex.errors import InputError
from primex.estimation.angles import turned_towards, wrapped
from primex.estimation.filter import Filter
from primex.estimation.gaussian import Array, Gaussian, moments, weighted_product
from primex.estimation.sensor import Sensor
from primex.estimation.sensor_models import Position
from primex.fusion.codes import Codebook, bits
from primex.networks.scenario import DIFFUSE_VARIANCE, Prior, Scenario, loose_sigmas, read_prior
from primex.networks.topology import Topology
from primex.options import Options
from primex.settings import Settings


def plan_document(topology: Topology, scenario: Scenario, settings: Settings) -> dict[str, Any]:
    """What `Plan.from_document` reads."""
    return {"topology": topology.document(), "scenario": scenario.document(), "settings": asdict(settings)}


# The sigmas of an unknown start. The place's covers map coordinates. It must far exceed the speed's, or a
# filter that has predicted for a while would take its first reading's distance from the mean for a velocity.
_ANY_PLACE = 1e7
_ANY_SPEED = 3e3


class Plan:
    def __init__(
        self, topology: Topology, scenario: Scenario, settings: Settings, runs: int = 1, stacked: bool = False
    ) -> None:
        """Every mean carries `runs` Monte Carlo runs, and if they are `stacked`, so does every covariance."""
        self.frame = scenario.frame()
        topology = topology.placed(self.frame)
        self.topology = topology
        self.scenario = scenario
        self.settings = settings
        self.node_count = len(topology.nodes)
        """Of the whole network, even where `topology` is only the part that one node needs."""
        self.named = False
        """Whether readings name their targets. A log says so, and live input only with its first row."""
        motion = scenario.motion
        self.sensors = {name: Sensor(name, topology, motion, scenario.height) for name in topology.sensors}
        places = [place[: motion.dimensions] for place in map(topology.position, self.sensors) if place]
        self.sites = np.array([place for place in places if len(place) == motion.dimensions])
        """Where the sensors stand, as far as the topology says."""
        self.layout_size = float(np.ptp(self.sites, axis=0).max()) if len(self.sites) else 0.0
        self.start = scenario.prior or self.unknown_start()
        self.origin = np.zeros(len(motion.names))
        self.origin[motion.position] = self.start.mean[motion.position]
        self.acquires = scenario.acquire
        self.strayed = np.zeros(runs, bool) if runs > 1 else None
        """Of many runs, those in which a node would have asked for a search. Their results are void."""
        self.filter = Filter(
            motion, self.origin, scenario.outlier_sigmas, self.acquires, scenario.filter == "ukf"
        )
        self.is_linear = motion.linear and all(sensor.is_linear for sensor in self.sensors.values())
        self.sensor_list = list(self.sensors.values())
        self.sensor_index = {name: number for number, name in enumerate(self.sensors)}

        # Bit 0 is the shared prior, and each node with its own has a bit after that.
        owners = [name for name, node in topology.nodes.items() if "prior" in node]
        priors = [self.start, *(read_prior(topology.options(n).table("prior"), motion) for n in owners)]
        self._prior_bit = {name: bit for bit, name in enumerate(owners, 1)}
        self._priors = [
            turned_towards(
                Gaussian.from_moments(*prior, self.origin), priors[0].mean, motion.angle_rows
            ).repeated(runs, stacked)
            for prior in priors
        ]

        self.codebook = Codebook(
            [1 / prior.covariance.diagonal()[motion.position].sum() for prior in priors],
            [sensor.reliability for sensor in self.sensor_list],
            settings.window,
        )
        if settings.window * len(self.sensors) > limits.CODE_BITS:
            raise InputError(
                f"--window: {settings.window} steps of {len(self.sensors):,} sensors pass the limit of "
                f"{limits.CODE_BITS:,} bits in a code. Shorten the window."
            )

    @property
    def has_many_targets(self) -> bool:
        return self.named or self.scenario.targets.associate

    def name_targets(self) -> None:
        """Note that readings name their targets. Under `targets.associate`, labels are not such names."""
        self.named = not self.scenario.targets.associate

    def unknown_start(self) -> Prior:
        """Anywhere and at any speed. The mean is amid the sensors, and on the ground."""
        motion = self.scenario.motion
        mean = np.zeros(len(motion.names))
        if len(self.sites):
            mean[motion.position[:2]] = self.sites.mean(axis=0)[:2]
        # A linear plugin may read along a slant, and beside that the widest sigma is singular to rounding.
        may_slant = any(s.model.linear and type(s.model) is not Position for s in self.sensors.values())
        place = DIFFUSE_VARIANCE**0.5 if may_slant else _ANY_PLACE
        speed = self.scenario.targets.speed or _ANY_SPEED
        return Prior(mean, np.diag(loose_sigmas(motion, place, speed) ** 2))

    def without_priors(self) -> "Plan":
        """For a filter that joins when they no longer hold. The origin of the densities is kept."""
        plan = copy.copy(self)
        unknown = Gaussian.from_moments(*self.unknown_start(), self.origin)
        plan.scenario = replace(self.scenario, prior=None)
        plan._priors = [unknown] * len(self._priors)
        return plan

    @classmethod
    def from_document(cls, document: object, source: str) -> "Plan":
        top = Options(document, source)
        plan = cls(
            Topology.from_document(top.get("topology"), source),
            Scenario.from_document(top.get("scenario"), source),
            Settings.checked(top.table("settings").values),
        )
        plan.node_count = top.integer("node_count", plan.node_count, minimum=1, maximum=limits.NODES)
        plan.named = top.flag("named", False)
        return plan

    def document(self, seen_from: str | None = None) -> dict[str, Any]:
        """The plan as plain data: whole, or the part that one node needs."""
        topology = self.topology if seen_from is None else self.topology.seen_from(seen_from)
        document = plan_document(topology, self.scenario, self.settings)
        if seen_from is not None:
            document |= {"settings": self.settings.for_agents(), "node_count": self.node_count}
        if self.named:
            document["named"] = True
        if self.frame.origin:  # It may have been chosen from the data.
            document["scenario"] = document["scenario"] | {"origin": self.frame.origin._asdict()}
        return document

    def estimates(self, blocks: Array) -> tuple[Array, Array]:
        """The means (k, n, runs) and covariances of k densities, with angles wrapped."""
        if not len(blocks):
            n = len(self.origin)
            return np.empty((0, n, 1)), np.empty((0, n, n))
        means, covariances = moments(blocks, self.origin)
        return wrapped(means.swapaxes(0, 1), self.scenario.motion.angle_rows).swapaxes(0, 1), covariances

    @property
    def hold_off(self) -> float:
        """The least time between two messages of a free-running node, in seconds."""
        return self.settings.hold_off or min(0.04, self.scenario.period / 10)

    @property
    def chances(self) -> int:
        """The most messages that a node can send in a step."""
        if self.settings.free_running:
            return math.ceil(round(self.scenario.period / self.hold_off, 6))
        return self.settings.rounds

    def fresh_code(self, sensors: Iterable[str]) -> int:
        """The bits of these sensors' readings in the current step."""
        return sum(1 << self.codebook.bit(self.sensor_index[name]) for name in sensors)

    def first_code(self, name: str) -> int:
        """The code with which a node starts: its prior's bit."""
        return 1 << self._prior_bit.get(name, 0)

    def prior(self, code: int) -> Gaussian:
        """The priors in a code, taken as independent sources."""
        held = [self._priors[bit] for bit in bits(code & self.codebook.prior_mask)]
        return held[0] if len(held) == 1 else weighted_product(held, [1.0] * len(held))
