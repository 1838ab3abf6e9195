"""The plan: a topology, a scenario and settings, checked against each other. All nodes of a run share it."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce
from operator import or_
from typing import Any

import numpy as np
from numpy.typing import NDArray

from primex import limits
from primex.errors import InputError
from primex.estimation.angles import turned_towards, wrapped
from primex.estimation.filter import Filter
from primex.estimation.gaussian import Gaussian, moments, weighted_product
from primex.estimation.reading import SensorReadings, by_target
from primex.estimation.sensor import Sensor
from primex.estimation.sensor_models import Position
from primex.estimation.stacks import Array
from primex.fusion.codes import Codebook, bits
from primex.fusion.sensor_table import NodeTable, SensorTable
from primex.networks.directory import Directory, FileSensors
from primex.networks.geodesy import Frame
from primex.networks.scenario import DIFFUSE_VARIANCE, Prior, Scenario, loose_sigmas, read_prior
from primex.networks.topology import Topology
from primex.options import Options
from primex.settings import Settings

# The sigmas of an unknown start. The place's covers map coordinates. It must far exceed the speed's, or a
# filter that has predicted for a while would take its first reading's distance from the mean for a velocity.
_ANY_PLACE = 1e7
_ANY_SPEED = 3e3
_LONGEST_HOLD_OFF = 0.04
"""In seconds, by default. A reading may wait this long at each hop."""


def is_placed(covariances: Array) -> NDArray[np.bool_]:
    """For positions' covariances (k, axes, axes): whether x and y are known better than at the start."""
    placed: NDArray[np.bool_] = covariances.diagonal(0, 1, 2)[:, :2].max(axis=1) < DIFFUSE_VARIANCE / 10
    return placed


def plan_document(topology: Topology, scenario: Scenario, settings: Settings) -> dict[str, Any]:
    """What `Plan.from_document` reads."""
    return {"topology": topology.document(), "scenario": scenario.document(), "settings": settings.document()}


@dataclass(frozen=True, eq=False)
class Plan:
    """Make one with `of`. It never changes, and does not say how many targets there are: the readings do."""

    topology: Topology
    scenario: Scenario
    settings: Settings
    frame: Frame
    """If no file gives it an origin, the first reading in degrees does."""
    node_count: int
    """Of the whole network, even where `topology` is only the part that one node needs."""
    sensors: Mapping[str, Sensor]
    sites: Array
    """Where the sensors stand, as far as the topology says."""
    start: Prior
    """The scenario's prior, or else `unknown_start`."""
    unknown_start: Prior
    """Anywhere and at any speed. The mean is amid the sensors, and on the ground."""
    origin: Array
    """The state from which densities are measured, so that map coordinates keep their precision."""
    filter: Filter
    priors: Sequence[Gaussian]
    """By their bit. Bit 0 is the shared one, and each node with its own has a bit after that."""
    table: SensorTable
    """How the sensors are counted. In the plan of a whole run, that is in the topology's order."""
    is_linear: bool
    layout_size: float
    """The sensors' greatest extent along an axis, in metres."""
    prior_bits: Mapping[str, int]
    """Of the nodes that have a prior of their own."""

    @classmethod
    def of(
        cls, topology: Topology, scenario: Scenario, settings: Settings, is_checked: bool = False
    ) -> "Plan":
        """If its sender has checked it, a node with a scope builds only the sensors that it meets."""
        motion = scenario.motion
        frame = scenario.frame()
        topology = topology.placed(frame)
        build = partial(Sensor, motion=motion, height=scenario.height)
        lazy = FileSensors(topology, build)
        sensors: Mapping[str, Sensor] = lazy if is_checked and settings.scope else dict(lazy)
        kinds = lazy.stand_ins() if sensors is lazy else [*sensors.values()]
        if settings.window * len(sensors) > limits.CODE_BITS:
            raise InputError(
                f"--window: {settings.window} steps of {len(sensors):,} sensors pass the limit of "
                f"{limits.CODE_BITS:,} bits in a code. Shorten the window."
            )
        places = [place[: motion.dimensions] for place in map(topology.position, sensors) if place]
        sites = np.array([place for place in places if len(place) == motion.dimensions])
        unknown_start = _unknown_start(scenario, kinds, sites)
        start = scenario.prior or unknown_start
        origin = np.zeros(len(motion.names))
        origin[motion.position] = start.mean[motion.position]
        owners = [name for name, node in topology.nodes.items() if "prior" in node]
        priors = [start, *(read_prior(topology.options(name).table("prior"), motion) for name in owners)]
        densities = [Gaussian.from_moments(*prior, origin) for prior in priors]
        codebook = Codebook(
            [1 / prior.covariance.diagonal()[motion.position].sum() for prior in priors],
            [sensor.reliability for sensor in kinds],
            settings.window,
        )
        return cls(
            topology,
            scenario,
            settings,
            frame,
            len(topology.nodes),
            sensors,
            sites,
            start,
            unknown_start,
            origin,
            Filter(motion, origin, scenario.outlier_sigmas, scenario.acquire, scenario.filter == "ukf"),
            [turned_towards(density, start.mean, motion.angle_rows) for density in densities],
            SensorTable(codebook, Directory(topology, frame, sensors, build), origin),
            motion.linear and all(sensor.is_linear for sensor in kinds),
            float(np.ptp(sites, axis=0).max()) if len(sites) else 0.0,
            {name: bit for bit, name in enumerate(owners, 1)},
        )

    @classmethod
    def from_document(cls, document: object, source: str, is_checked: bool = False) -> "Plan":
        top = Options(document, source)
        plan = cls.of(
            Topology.from_document(top.get("topology"), source),
            Scenario.from_document(top.get("scenario"), source),
            Settings.checked(top.table("settings").values),
            is_checked,
        )
        node_count = top.integer("node_count", plan.node_count, minimum=1, maximum=limits.NODES)
        return replace(plan, node_count=node_count)

    def document(self, seen_from: str | None = None, named: bool = False) -> dict[str, Any]:
        """The plan as plain data: whole, or the part that one node needs.

        The released form also says whether the readings are known to be `named`.
        """
        topology = (
            self.topology if seen_from is None else self.topology.seen_from(seen_from, self.settings.scope)
        )
        document = plan_document(topology, self.scenario, self.settings)
        if seen_from is not None:
            document |= {"settings": self.settings.for_agents(), "node_count": self.node_count}
        if named:
            document["named"] = True
        if self.frame.origin:  # It may have been chosen from the data.
            document["scenario"] = document["scenario"] | {"origin": self.frame.origin._asdict()}
        return document

    def of_node(self, name: str) -> "Plan":
        """With a table of the node's own. It starts with the sensors in its scope, and takes in others."""
        topology = self.topology
        near = topology.hops_from(name, self.settings.scope) if self.settings.scope else topology.names
        places = sorted(self.sensor_index[each] for each in near if each in self.sensors)
        return replace(self, table=NodeTable(self.table, places))

    def without_priors(self) -> "Plan":
        """For a filter that joins when they no longer hold. The origin of the densities is kept."""
        scenario = replace(self.scenario, prior=None)
        return replace(self, scenario=scenario, priors=[self.unknown_density()] * len(self.priors))

    def with_filter(self, kind: type[Filter] = Filter, acquires: bool | None = None) -> "Plan":
        """With a filter of another class, or one that differs in whether it `acquires`."""
        own = self.filter
        acquires = own.acquires if acquires is None else acquires
        return replace(
            self, filter=kind(own.motion, own.origin, own.outlier_sigmas, acquires, own.is_unscented)
        )

    @property
    def acquires(self) -> bool:
        """Whether a track that is vague or lost is found again from raw readings."""
        return self.scenario.acquire

    @property
    def associates(self) -> bool:
        """Whether the trackers must work out which reading is whose."""
        return self.scenario.targets.associate

    @cached_property
    def codebook(self) -> Codebook:
        return self.table.codebook

    @cached_property
    def sensor_list(self) -> Sequence[Sensor]:
        """By slot."""
        return self.table.sensors

    @cached_property
    def sensor_index(self) -> dict[str, int]:
        return self.table.slots_by_name

    def number_of(self, name: str) -> int:
        return self.table.number_at(self.sensor_index[name])

    def unknown_density(self) -> Gaussian:
        return Gaussian.from_moments(*self.unknown_start, self.origin)

    def estimates(self, blocks: Array) -> tuple[Array, Array]:
        """The means (k, n, runs) and covariances of k densities, with angles wrapped."""
        if not len(blocks):
            n = len(self.origin)
            return np.empty((0, n, 1)), np.empty((0, n, n))
        means, covariances = moments(blocks, self.origin)
        if angles := self.scenario.motion.angle_rows:
            means = wrapped(means.swapaxes(0, 1), angles).swapaxes(0, 1)
        return means, covariances

    def by_target(self, readings: SensorReadings) -> Mapping[str, SensorReadings]:
        """Each label's readings, as a run on that target alone would have them, at the usual power."""
        own = by_target(readings)
        offsets = self.scenario.targets.power_offsets
        if not offsets:
            return own
        return {label: self.with_power(each, -offsets.get(label, 0.0)) for label, each in own.items()}

    def with_power(self, readings: SensorReadings, decibels: float) -> SensorReadings:
        """The readings of a tag that is this much stronger."""
        return {
            name: tuple(each._replace(values=each.values + decibels) for each in own)
            if self.sensors[name].columns == ("rssi",)
            else own
            for name, own in readings.items()
        }

    @property
    def hold_off(self) -> float:
        """The least time between two messages of a free-running node, in seconds."""
        return self.settings.hold_off or min(_LONGEST_HOLD_OFF, self.scenario.period / 10)

    @property
    def chances(self) -> int:
        """The most messages that a node can send in a step."""
        if self.settings.free_running:
            return math.ceil(round(self.scenario.period / self.hold_off, 6))
        return self.settings.rounds

    def fresh_code(self, sensors: Iterable[str]) -> int:
        """The bits of these sensors' readings in the current step."""
        code = 0
        for name in sensors:
            code |= 1 << self.codebook.bit(self.sensor_index[name])
        return code

    def first_code(self, name: str) -> int:
        """The code with which a node starts: its prior's bit."""
        return 1 << self.prior_bits.get(name, 0)

    @cached_property
    def all_priors(self) -> int:
        """The bits of every prior that some node starts with."""
        return reduce(or_, map(self.first_code, self.topology.names))

    def prior(self, code: int) -> Gaussian:
        """The priors in a code, taken as independent sources."""
        held = [self.priors[bit] for bit in bits(code & self.codebook.prior_mask)]
        return held[0] if len(held) == 1 else weighted_product(held, [1.0] * len(held))


def _unknown_start(scenario: Scenario, sensors: Iterable[Sensor], sites: Array) -> Prior:
    motion = scenario.motion
    mean = np.zeros(len(motion.names))
    if len(sites):
        mean[motion.position[:2]] = sites.mean(axis=0)[:2]
    # A linear plugin may read along a slant, and beside that the widest sigma is singular to rounding.
    may_slant = any(sensor.model.linear and type(sensor.model) is not Position for sensor in sensors)
    place = DIFFUSE_VARIANCE**0.5 if may_slant else _ANY_PLACE
    speed = scenario.targets.speed or _ANY_SPEED
    return Prior(mean, np.diag(loose_sigmas(motion, place, speed) ** 2))
