"""Running sums over the innovations of one column of a sensor's readings."""

import math
from dataclasses import dataclass, fields
from operator import attrgetter

CLIP = 3.0
FAR = 5.0
"""In sigmas: where an innovation is clipped, and where it counts as an outlier."""
_MEMORY = 128
TOLERATED = 0.2
"""The share of outliers that an outlier rule is trusted with."""
_Z_SCORE_OF_OUTLIER = 2.5


@dataclass(slots=True)
class Sums:
    """r is the innovation, u is r in its own sigmas, c is u clipped, and w is 1 / the variance of r.

    All are halved now and then, so that a long healthy past does not hide a new fault.
    """

    n: float = 0.0
    c: float = 0.0
    cc: float = 0.0
    lagged: float = 0.0
    """Σ c · (the c before it)"""
    far: float = 0.0
    whole_turns: float = 0.0
    """The far ones that are 2π off."""
    repeats: float = 0.0
    """Values equal to the one before."""
    # For least squares of r on a constant, on the expected reading h, and on its rate of change d.
    w: float = 0.0
    wr: float = 0.0
    wrr: float = 0.0
    whh: float = 0.0
    whr: float = 0.0
    wdd: float = 0.0
    wdr: float = 0.0

    def add(self, u: float, r: float, w: float, h: float, d: float, c_before: float) -> float:
        """Returns c."""
        if self.n >= _MEMORY:
            for field in fields(self):
                setattr(self, field.name, getattr(self, field.name) / 2)
        c = u
        if not -CLIP < u < CLIP:
            c = math.copysign(CLIP, u)
            if abs(u) > FAR:
                self.far += 1
                self.whole_turns += abs(abs(r) - math.tau) < min(0.3, FAR * abs(r / u))
        wr = w * r
        self.n += 1
        self.c += c
        self.cc += c * c
        self.lagged += c * c_before
        self.w += w
        self.wr += wr
        self.wrr += wr * r
        self.whh += w * h * h
        self.whr += wr * h
        self.wdd += w * d * d
        self.wdr += wr * d
        return c

    @property
    def mean_square(self) -> float:
        """Of the innovations, in their own sigmas."""
        return self.wrr / max(self.n, 1)

    def z_score(self, outliers_allowed: bool, persistent: float = 0.0) -> float:
        """How unlikely these sums are under the model, in standard deviations of a normal variable.

        `persistent` is the share of the stated variance that does not average out.
        """
        n = self.n
        c = abs(self.c)
        cc = self.cc
        far = self.far
        if outliers_allowed and far <= TOLERATED * n:
            n = n - far
            c = c - CLIP * far
            cc = cc - CLIP**2 * far
            far = 0
        if n < 1:
            return 0.0
        # Wilson and Hilferty: the cube root of a mean of squares is nearly normal.
        variance = 2 / (9 * n)
        too_wide = (math.cbrt(cc / n) - 1 + variance) / math.sqrt(variance)
        return max(too_wide, c / math.sqrt(n * (1 + n * persistent)), _Z_SCORE_OF_OUTLIER * min(far, 5))


NUMBERS = len(fields(Sums))
numbers_of = attrgetter(*(field.name for field in fields(Sums)))
