"""A scenario: how the target moves, what is known at the start, and what fails when."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from primex import limits
from primex.errors import quoted
from primex.estimation.field_of_view import Region
from primex.estimation.motion import AXES, MotionModel
from primex.estimation.noise import read_covariance
from primex.estimation.reading import NANOSECONDS
from primex.estimation.stacks import Array
from primex.networks.geodesy import Frame, Geodetic, read_geodetic
from primex.networks.topology import read_link
from primex.options import Options

PAPER_SOURCE = "the paper's scenario"
PAPER: Mapping[str, Any] = {
    "steps": 50,
    "period": 1.0,
    "motion": {"kind": "constant-velocity", "q": 25.0},
    "prior": {"mean": [0.0, 100.0, 0.0, 100.0], "variance": [25.0, 25.0, 25.0, 25.0]},
}

# Stands in for an "unknown" prior axis: wide enough to say nothing, narrow enough to invert.
DIFFUSE_VARIANCE = 1e9
_LOOSE_TURN_RATE = 0.3
"""In rad/s, a brisk turn. It also serves any other part of a plugin's state."""


class Prior(NamedTuple):
    mean: Array
    covariance: Array


class Fault(NamedTuple):
    nodes: tuple[str, ...]
    """One node that is down, or the two ends of a link that is cut."""
    start: float
    end: float

    def covers(self, elapsed: float) -> bool:
        return self.start <= elapsed < self.end


class Targets(NamedTuple):
    """How several targets are tracked and scored."""

    associate: bool = False
    """True if readings name no target."""
    speed: float | None = None
    """The sigma of a new track's velocity on each axis."""
    cutoff: float = 100.0
    """GOSPA's, in metres."""
    silence: float = 3600.0
    """The seconds without a row after which a name's track is dropped."""
    number: int | None = None
    """The key `count`: how many a simulated scene starts with."""
    lifetime: float | None = None
    """How long a simulated one stays on average, in seconds."""
    association: str = "jpda"
    """The associator's name."""
    power_offsets: Mapping[str, float] = {}
    """By name, the decibels by which a tag is stronger than the sensors' `power` says."""
    coast: float | None = None
    """About how many seconds an unseen track is kept. None leaves that to the sensors' pace."""
    region: Region | None = None
    """Outside it there is no target."""

    @property
    def is_scene(self) -> bool:
        """Whether a simulation has several targets."""
        return self.associate or self.number is not None or self.lifetime is not None


@dataclass(frozen=True, eq=False)
class Scenario:
    motion: MotionModel
    prior: Prior | None
    """None if the track starts from the readings."""
    acquire: bool
    filter: str
    steps: int
    period: float
    outlier_sigmas: float | None
    faults: tuple[Fault, ...]
    height: float | None
    """Of a 2D target. None stands for 0, where the scenario does not say."""
    origin: Geodetic | None
    targets: Targets
    source: str
    _document: dict[str, Any]

    @classmethod
    def from_document(cls, document: object, source: str = "scenario") -> "Scenario":
        """Check the contents of a scenario file."""
        top = Options(document, source)
        steps = top.integer("steps", PAPER["steps"])
        period = top.number("period", PAPER["period"], minimum=limits.SHORTEST_PERIOD, maximum=1e7)
        outlier_sigmas = top.number("outlier_sigmas", minimum=1e-3) if top.has("outlier_sigmas") else None
        faults = [
            _fault(top.nested(f"faults (number {k})", v)) for k, v in enumerate(top.sequence("faults"), 1)
        ]
        motion = _motion(top.table("motion"), top)
        prior = read_prior(top.table("prior"), motion) if top.has("prior") else None
        acquire = top.flag("acquire", True)
        filter = top.choice("filter", ("ekf", "ukf"), "ekf")
        if not (prior or acquire):
            top.fail(
                "acquire", "without acquisition the filter needs a start. Add a prior, or remove this key."
            )
        height = top.number("height") if top.has("height") else None
        if top.has("height") and motion.dimensions == 3:
            top.fail("height", "a 3D target's z is estimated. Remove this key, or the state's z.")
        origin = read_origin(top)
        targets = _targets(top.table("targets")) if top.has("targets") else Targets()
        top.finish()
        return cls(
            motion,
            prior,
            acquire,
            filter,
            steps,
            period,
            outlier_sigmas,
            tuple(faults),
            height,
            origin,
            targets,
            source,
            top.plain(),
        )

    def in_three_dimensions(self) -> "Scenario":
        """The scenario with a z in its state, unless it says itself that it has none."""
        given = self._document
        q = self._document["motion"].get("q")
        if (
            self.prior
            or self.motion.dimensions == 3
            or {"dimensions", "height"} & {*given}
            or type(q) is list
        ):
            return self
        return Scenario.from_document({**given, "dimensions": 3}, self.source)

    def frame(self) -> Frame:
        return Frame(self.origin, self.height or 0.0 if self.motion.dimensions == 2 else None)

    @property
    def period_ns(self) -> int:
        """All free-running nodes must round it alike, or they would number their steps differently."""
        return round(self.period * NANOSECONDS)

    def document(self) -> dict[str, Any]:
        return self._document

    def with_nodes_renamed(self, names: Mapping[str, str]) -> "Scenario":
        if not any(name in names for fault in self.faults for name in fault.nodes):
            return self
        faults = []
        for table, fault in zip(self._document["faults"], self.faults, strict=True):
            nodes = [names.get(name, name) for name in fault.nodes]
            faults.append(table | ({"link": nodes} if len(nodes) == 2 else {"node": nodes[0]}))
        return self.from_document(self._document | {"faults": faults}, self.source)


def read_origin(scenario: Options) -> Geodetic | None:
    if not scenario.has("origin"):
        return None
    options = scenario.table("origin")
    place = read_geodetic(options)
    options.finish()
    if not place:
        options.fail("", "give lat and lon, and alt unless it is 0.")
    return Geodetic(place["lat"], place["lon"], place.get("alt", 0.0))


def read_prior(options: Options, motion: MotionModel) -> Prior:
    mean = np.array(options.numbers("mean"))
    if len(mean) != len(motion.names):
        options.fail("mean", f"has {len(mean)} numbers. Give one each for {', '.join(motion.names)}.")
    covariance, known = read_covariance(options, len(mean), ("variance", "covariance"))
    for axis in set(range(len(mean))) - set(known):
        covariance[axis, axis] = DIFFUSE_VARIANCE
    options.finish()
    return Prior(mean, covariance)


def loose_sigmas(motion: MotionModel, place: float, speed: float) -> Array:
    """For each component, a sigma that says little: of the position, its derivatives, an angle, the rest."""
    rates = {"speed", *(prefix + axis for prefix in "va" for axis in AXES)}
    sigmas = (
        dict.fromkeys(motion.angles, math.pi / 2) | dict.fromkeys(rates, speed) | dict.fromkeys(AXES, place)
    )
    return np.array([sigmas.get(name, _LOOSE_TURN_RATE) for name in motion.names])


def _motion(options: Options, top: Options) -> MotionModel:
    model = options.kind(MotionModel)
    kind = options.get("kind")
    flat = model.state_names(2)
    solid = model.state_names(3)
    q = options.plain().get("q")
    dimensions = top.integer(
        "dimensions", 3 if isinstance(q, list) and len(q) == 3 else 2, minimum=2, maximum=3
    )
    if top.has("prior"):
        size = len(top.table("prior").numbers("mean"))
        if size not in (len(flat), len(solid)):
            top.table("prior").fail(
                "mean",
                f"has {size} numbers. {kind} takes [{', '.join(flat)}], or [{', '.join(solid)}] in 3D.",
            )
        if not top.has("dimensions"):
            dimensions = 2 if size == len(flat) else 3
    motion = model(dimensions, options)
    if strays := [name for name in motion.angles if name not in motion.names]:
        options.fail("kind", f"{kind} lists {quoted(strays[0])} among its angles, but not in its state.")
    options.finish()
    return motion


def _targets(options: Options) -> Targets:
    usual = Targets()
    targets = Targets(
        options.flag("associate", usual.associate),
        options.number("speed", minimum=1e-6, maximum=1e6) if options.has("speed") else None,
        options.number("cutoff", usual.cutoff, minimum=1e-6, maximum=1e9),
        options.number("silence", usual.silence, positive=True, maximum=limits.SECONDS),
        options.integer("count", maximum=limits.TARGETS) if options.has("count") else None,
        options.number("lifetime", positive=True) if options.has("lifetime") else None,
        str(options.get("association", usual.association)),
        _power_offsets(options.table("power_offsets")) if options.has("power_offsets") else {},
        options.number("coast", minimum=1e-3, maximum=limits.DELAY) if options.has("coast") else None,
        _region(options) if options.has("region") else None,
    )
    options.finish()
    return targets


def _region(options: Options) -> Region:
    given = options.sequence("region")
    if len(given) > limits.REGION_CORNERS:
        options.fail("region", f"has {len(given):,} corners; the limit is {limits.REGION_CORNERS:,}.")
    corners = []
    for number, corner in enumerate(given, 1):
        if not (isinstance(corner, list | tuple | np.ndarray) and len(corner) == 2):
            options.fail("region", f"corner {number} is {quoted(corner)}. Give each as [x, y], in metres.")
        key = f"corner {number}"
        corners.append(options.nested("region", {key: corner}).numbers(key))
    # A ring may end with its first corner, as in GeoJSON.
    corners = [corner for k, corner in enumerate(corners) if corner != corners[k - 1]]
    region = Region(np.array(corners))
    if len(corners) > 3 and region.crosses_itself():
        options.fail("region", "its edges cross. List the corners in their order around it.")
    if len(corners) < 3 or not region.area:
        options.fail("region", "has no area. Give three or more corners, as in [[0, 0], [5, 0], [5, 3]].")
    return region


def _power_offsets(options: Options) -> dict[str, float]:
    return {str(name): options.number(name) for name in options.values}


def _fault(options: Options) -> Fault:
    if options.has("node") == options.has("link"):
        options.fail("", 'give either node = "a" or link = ["a", "b"].')
    link = options.get("link", None)
    nodes = (str(options.get("node")),) if link is None else read_link(options, "link", link, None)
    start = options.number("from", 0.0, minimum=0, maximum=limits.SECONDS)
    end = options.number("to", math.inf)
    if end <= start:
        options.fail("to", f"must be later than from ({start:g}). Both are seconds since the first step.")
    options.finish()
    return Fault(nodes, start, end)
