"""One node's sensor: a model with its noise and its limits, and how a reading's own fields change them."""

import math
from functools import cached_property, lru_cache
from typing import NamedTuple, Protocol

import numpy as np

from primex import limits
from primex.errors import quoted, unknown
from primex.estimation.earth import ANY_ALTITUDE, along_the_vertical
from primex.estimation.field_of_view import FieldOfView
from primex.estimation.gaussian import square_root
from primex.estimation.motion import MotionModel
from primex.estimation.noise import SimulatedErrors, read_covariance
from primex.estimation.reading import NANOSECONDS, Reading
from primex.estimation.sensor_model import SensorModel
from primex.estimation.sensor_models import Polar, Position, SignalStrength, TimeDifference
from primex.estimation.stacks import Array, product
from primex.options import Options

Place = tuple[float, ...]

# A mast may be this high above a 2D target. More is likelier an altitude that nobody gave the target.
_MAST = 30.0
_FULL_TURN = 6.3
"""2π, however it has been rounded."""


class LocalAxes(NamedTuple):
    """How east and the level at a place in degrees differ from those at the origin."""

    turn: float
    """Where east points, counter-clockwise from +x."""
    tilt: Array | None
    """See `Polar.tilt`. None in 2D."""


class Sites(Protocol):
    """What a sensor needs to know of its network."""

    @property
    def index(self) -> dict[str, int]: ...

    @property
    def names(self) -> tuple[str, ...]: ...

    def moves(self, name: str) -> bool: ...

    def local_axes(self, name: str) -> LocalAxes | None: ...

    def position(self, name: str) -> Place | None: ...

    def options(self, name: str) -> Options: ...


class Sensor:
    def __init__(self, name: str, sites: Sites, motion: MotionModel, height: float | None) -> None:
        """Build a node's sensor for this motion model's state. `height` is that of a 2D target, if given."""
        self.name = name
        self.sites = sites
        self._motion = motion
        self._height = height
        self._node = sites.options(name)
        self._position = sites.position(name)
        options = self._node.table("sensor")
        self._kind = options.kind(SensorModel)
        self.needs_position = self._kind.needs_position or options.has("reach")
        if self._position is not None and len(self._position) < motion.dimensions:
            self._position = None
        self._axes = 3 if "elevation" in _built_in_columns(self._kind) else motion.dimensions
        """How many coordinates a position needs."""
        self.is_fixed = self._position is not None and not sites.moves(name)
        """Whether the topology gives a place that a reading can fall back on."""
        self.reference: str | None = None
        """The node that a time difference is measured against, unless a reading names another."""
        if self.takes_reference and options.has("reference"):
            self.reference = str(options.get("reference"))
            if problem := self._objection_to_reference(self.reference):
                options.fail("reference", problem)
        self._local = sites.local_axes(name)
        self.model = self._build(options, self._position, self.reference)
        self._read_sector(options)
        if sites.moves(name) and not (self.needs_position and self._position):
            self._node.fail(
                "waypoints",
                f"these need a sensor that measures from its place, in {self._axes}D. Change one.",
            )
        given = options.values.get("heading")
        self.heading = self.model.heading or (float(given) if isinstance(given, int | float) else 0.0)
        """As the topology gives it. At a place in degrees it counts from that place's east."""
        if self._local or self.sector < math.tau:
            self.model = self._build_posed(None, None, None)
        self.columns = self.model.columns
        self.is_linear = self.model.linear and not self.model.angles
        self.reach = options.number("reach", math.inf, positive=True)
        self.detection_probability = options.number("detection_probability", 1.0, minimum=0, maximum=1)
        self.states_detection = options.has("detection_probability")
        most = limits.READINGS_PER_SENSOR_AND_STEP / 2
        self.clutter = options.number("clutter", minimum=0, maximum=most) if options.has("clutter") else None
        """The mean number of false readings in a scan, if it is stated."""

        R, self.used = read_covariance(options, len(self.columns), ("sigma", "variance", "covariance"))
        if not self.used:
            options.fail("", "every axis is marked unused. Remove the sensor, or give it a real noise.")
        self.reliability = options.number("reliability", 1 / R.diagonal()[self.used].sum(), positive=True)
        self.sigmas = np.sqrt(R.diagonal())
        self._noise = R * np.outer(self.model.noise_scales, self.model.noise_scales)
        self.noise_root = square_root(self._noise)
        self.whitener = _whitener(self._noise, self.used)
        """W with Wᵀ W = R⁻¹. It has no row for an unused axis."""
        self._read_quirks(options)
        options.finish()
        self._posed = lru_cache(maxsize=64)(self._build_posed)
        if self._position and (problem := self._objection_to_height(self._position)):
            self._node.fail("position", problem)

    def _read_sector(self, options: Options) -> None:
        """A sector gives any kind of sensor a place and a heading."""
        self.sector = math.tau
        """The width of its field of view, in radians."""
        if options.is_free("field_of_view"):
            self.sector = options.number("field_of_view", positive=True)
            if self.sector > _FULL_TURN:
                options.fail(
                    "field_of_view",
                    f"{self.sector:g} is more than a full turn. It is in radians, so for {self.sector:g}° "
                    f"give {math.radians(self.sector):.4g}.",
                )
            self.sector = min(self.sector, math.tau)
            self.needs_position = True
            options.number("heading", 0.0)
        self.has_heading = self.model.has_heading or self.sector < math.tau

    def _read_quirks(self, options: Options) -> None:
        """The keys for what real sensors do beyond their model."""
        self.persistent_sigmas = np.zeros(len(self.columns))
        """For each column, the part of its error that does not average out. It is scaled as sigma is."""
        if options.is_free("persistent_sigma"):
            self.persistent_sigmas[:] = options.numbers("persistent_sigma", len(self.columns), minimum=0)
            self.persistent_sigmas *= self.model.noise_scales
        self.time_offset = 0
        """The nanoseconds that are added to the times in its logs."""
        if options.is_free("time_offset"):
            seconds = options.number("time_offset", minimum=-limits.DELAY, maximum=limits.DELAY)
            self.time_offset = round(seconds * NANOSECONDS)
        self.scan_period: float | None = None
        """The seconds that one scan takes, if that is stated."""
        if options.is_free("scan_period"):
            self.scan_period = options.number("scan_period", minimum=1e-6, maximum=limits.DELAY)
        self.skips_repeats = options.is_free("skip_repeats") and options.flag("skip_repeats", False)
        self.simulated = SimulatedErrors()
        if options.is_free("simulated"):
            self.simulated = SimulatedErrors.read(options.table("simulated"), self.columns)

    @cached_property
    def has_white_errors(self) -> bool:
        """Whether a simulation of it draws each error afresh, as the filter assumes."""
        return self.simulated == SimulatedErrors() and not self.persistent_sigmas.any()

    @cached_property
    def fixed_jacobian(self) -> Array:
        """H of a linear model, which is the same at every state."""
        return self.model.jacobian(np.zeros(len(self._motion.names)))

    @cached_property
    def whitened_jacobian(self) -> Array:
        return product(self.whitener, self.fixed_jacobian)

    @cached_property
    def always_detects(self) -> bool:
        return self.reach == math.inf and self.sector == math.tau and self.detection_probability == 1

    @property
    def takes_reference(self) -> bool:
        return issubclass(self._kind, TimeDifference)

    def require_geometry(self) -> None:
        """Refuse a sensor whose position or reference is needed, and is not in the topology."""
        if self.needs_position and self._position is None:
            dimensions = self._motion.dimensions
            self._node.fail(
                "position",
                f"this {self._node.get('sensor')['kind']} sensor needs {dimensions} coordinates in a "
                f"{dimensions}D scenario. Give them here or with --positions.",
            )
        if self.takes_reference and self.reference is None:
            self._node.fail("sensor.reference", "this key is missing. Name the node to measure against.")

    def model_for(self, reading: Reading) -> SensorModel:
        """The model at the reading's own pose."""
        if reading.position is None and reading.heading is None and reading.reference is None:
            return self.model
        return self._posed(reading.position, reading.heading, reading.reference)

    def field_of_view(self, model: SensorModel) -> FieldOfView:
        """At the pose of one of its models."""
        site = (*model.position.tolist(), 0.0)[:3]
        return FieldOfView(site, self.reach, model.heading, self.sector)

    def rows_of(self, reading: Reading) -> list[int]:
        """The rows of the reading that count: those that are there, and in use."""
        return [row for row in self.used if row not in reading.absent]

    def whitener_for(self, reading: Reading) -> Array:
        """W for the reading's own rows and noise. Own sigmas keep the sensor's correlations."""
        if reading.sigma is None and not reading.absent:
            return self.whitener
        own = reading.sigma or [None] * len(self.sigmas)
        scales = [1.0 if new is None else new / old for new, old in zip(own, self.sigmas, strict=True)]
        R = self._noise * np.outer(scales, scales)
        if isinstance(self.model, Position) and own[2:] == (ANY_ALTITUDE,):
            R = along_the_vertical(R, reading.values[:, 0])
        return _whitener(R, self.rows_of(reading))

    def noise_of(self, reading: Reading, row: int) -> float:
        """The standard deviation of a row, in the reading's own unit."""
        own = reading.sigma and reading.sigma[row]
        return float(self._noise[row, row] ** 0.5 * (own / self.sigmas[row] if own else 1.0))

    def altitude_warning(self, place: Place) -> str | None:
        """What to say of a place in degrees that is far above a 2D target whose height nobody gave."""
        if self._height is None and len(place) > self._motion.dimensions and abs(place[2]) > _MAST:
            return (
                f"is {abs(place[2]):,.0f} m {'above' if place[2] > 0 else 'below'} the 2D target. Give the "
                "scenario a height: the target's altitude, less that of any origin that it sets."
            )
        return None

    def objection(self, reading: Reading) -> str | None:
        """Why this sensor cannot have made this reading, with a remedy."""
        if not self.rows_of(reading):
            return "the reading has no value."
        for sigma in reading.sigma or ():
            if sigma is not None and not sigma >= limits.SMALLEST_VARIANCE**0.5:
                return f"a sigma must be above 0, not {sigma:g}. Correct it, or leave the cell empty."
        if self.needs_position and len(self._place(reading.position) or ()) < self._axes:
            columns = ", ".join(f"sensor_{axis}" for axis in "xyz"[: self._axes])
            return (
                f"sensor {quoted(self.name)} needs a position of {self._axes} coordinates. "
                f"Give it in the topology, with --positions, or in the columns {columns}."
            )
        if reading.position and (problem := self._objection_to_height(reading.position)):
            return problem
        if self.takes_reference:
            return self._objection_to_reference(reading.reference or self.reference)
        return f"sensor {quoted(self.name)} takes no reference. Remove it." if reading.reference else None

    def _place(self, own: Place | None) -> Place | None:
        """A reading's own position, with the node's z if it has none."""
        return self._position if own is None else own + (self._position or ())[len(own) :]

    def _coordinates(self, place: Place | None) -> Array:
        """A 2D target moves in the plane z = 0 of these."""
        if place is None or not self.needs_position:
            return np.zeros(self._axes)
        return np.array([*place[:2], *(z - (self._height or 0.0) for z in place[2:])])

    def _build(self, options: Options, place: Place | None, reference: str | None) -> SensorModel:
        model = self._kind(self._coordinates(place), self._motion, options)
        if isinstance(model, TimeDifference):
            model.reference = self._coordinates(self.sites.position(reference) if reference else None)
        if isinstance(model, Polar | TimeDifference | SignalStrength):
            model.is_over_curved_ground = bool(self._local) and len(model.position) > self._motion.dimensions
        return model

    def _build_posed(self, own: Place | None, heading: float | None, reference: str | None) -> SensorModel:
        # Built afresh, because a plugin may work out something from its pose when it is made.
        table = self._node.get("sensor")
        local = self._local if own is None else None
        if heading is None and self.sector < math.tau:
            heading = self.heading
        if local and self.has_heading:
            heading = (self.heading if heading is None else heading) + local.turn
        if heading is not None:
            table = {**table, "heading": math.remainder(heading, math.tau)}
        model = self._build(self._node.nested("sensor", table), self._place(own), reference or self.reference)
        if heading is not None:
            model.heading = table["heading"]
        if local and isinstance(model, Polar):
            model.tilt = local.tilt
        return model

    def _objection_to_reference(self, name: str | None) -> str | None:
        if name is None:
            return f"sensor {quoted(self.name)} has no reference. Give it as a key or as a column."
        if name not in self.sites.index:
            return unknown("node", name, self.sites.index)
        if name == self.name:
            return f"{quoted(name)} cannot be its own reference. Name another node."
        if self.sites.moves(name):
            return f"the reference {quoted(name)} has waypoints. Measure against a node that stands still."
        if len(self.sites.position(name) or ()) < self._motion.dimensions:
            return (
                f"the reference {quoted(name)} needs a position in {self._motion.dimensions}D. Give it one."
            )
        return None

    def _objection_to_height(self, place: Place) -> str | None:
        """A plugin may have been written for sensors in the target's plane only."""
        if self.needs_position and len(place) > self._motion.dimensions:
            try:
                self._posed(place, None, None).measure(np.ones(len(self._motion.names)))
            except (ValueError, IndexError) as error:
                return (
                    f"this sensor kind fails with a z and a 2D target ({quoted(str(error))}). "
                    "Remove the z, or let its measure take an offset of 3 coordinates."
                )
        return None


def _built_in_columns(kind: type[SensorModel]) -> tuple[str, ...]:
    return kind.columns if issubclass(kind, Polar) else ()


def _whitener(R: Array, rows: list[int]) -> Array:
    W: Array = np.linalg.inv(np.linalg.cholesky(R[np.ix_(rows, rows)])) @ np.eye(len(R))[rows]
    return W
