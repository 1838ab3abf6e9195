"""One node's sensor: a model, with its noise and its limits."""

import math

import numpy as np

from primex import limits
from primex.estimation.gaussian import square_root
from primex.estimation.motion import MotionModel
from primex.estimation.noise import read_covariance
from primex.estimation.reading import Reading
from primex.estimation.sensor_models import SensorModel
from primex.options import Options


class Sensor:
    def __init__(self, node: Options, position: tuple[float, ...] | None, motion: MotionModel) -> None:
        """Build the sensor in a node's table, for this motion model's state."""
        options = node.table("sensor")
        model, kind = options.kind(SensorModel), options.get("kind")
        place = np.zeros(motion.dimensions)
        if model.needs_position or options.has("reach"):
            if position is None or len(position) != motion.dimensions:
                node.fail(
                    "position",
                    f"this {kind} sensor needs {motion.dimensions} coordinates in a "
                    f"{motion.dimensions}D scenario. Give them here or with --positions.",
                )
            place = np.array(position)
        self.model = model(place, motion, options)
        self.columns = self.model.columns
        self.reach = options.number("reach", math.inf, positive=True)
        self.detection_probability = options.number("detection_probability", 1.0, minimum=0, maximum=1)

        R, self.used = read_covariance(options, len(self.columns), ("sigma", "variance", "covariance"))
        if not self.used:
            options.fail("", "every axis is marked unused. Remove the sensor, or give it a real noise.")
        self.reliability = options.number("reliability", 1 / R.diagonal()[self.used].sum(), positive=True)
        R = R * np.outer(self.model.noise_scales, self.model.noise_scales)
        self.noise_root = square_root(R)
        in_use = R[np.ix_(self.used, self.used)]
        self.whitener = np.linalg.inv(np.linalg.cholesky(in_use)) @ np.eye(len(R))[self.used]
        """W with Wᵀ W = R⁻¹. It has no row for an unused axis."""
        options.finish()

    def objection(self, reading: Reading) -> str | None:
        """Why this sensor cannot have made this reading, with a remedy."""
        if any(
            sigma is not None and not sigma > limits.SMALLEST_VARIANCE**0.5 for sigma in reading.sigma or ()
        ):
            return "a sigma must be above 0. Correct it, or leave the cell empty."
        return None

    @property
    def always_detects(self) -> bool:
        return self.reach == math.inf and self.detection_probability == 1
