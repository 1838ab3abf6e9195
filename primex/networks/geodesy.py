"""WGS84 degrees, and the east-north-up frame in metres that a run works in."""

import math
from typing import Any, NamedTuple

import numpy as np

from primex.errors import InputError
from primex.estimation.earth import EARTH_RADIUS
from primex.estimation.sensor import LocalAxes, Place
from primex.estimation.stacks import Array
from primex.options import Options

SPELLINGS = {
    "lat": ("lat", "latitude"),
    "lon": ("lon", "longitude", "long", "lng"),
    "alt": ("alt", "altitude"),
}
BOUNDS = {"lat": (-90.0, 90.0), "lon": (-180.0, 360.0), "alt": (-1e6, 1e9)}

# This far from the origin, a flat map shortens distances by a thousandth.
_FLAT_WITHIN = 285e3


class Misplaced(InputError):
    """A place that does not go with the frame."""


class Geodetic(NamedTuple):
    lat: float
    lon: float
    alt: float | None = None


def read_geodetic(options: Options) -> dict[str, float]:
    """A table's `lat`, `lon` and `alt`, under these names however it spells them. It may have none."""
    found = {}
    for name, (low, high) in BOUNDS.items():
        options.has(name)
        for key in [key for key in SPELLINGS[name] if options.values.get(key) is not None][:1]:
            found[name] = options.number(key, minimum=low, maximum=high)
    if found:
        for name in ("lat", "lon"):
            if name not in found:
                options.fail(name, "this key is missing. A place in degrees needs both lat and lon.")
    return found


class Frame:
    """Without an origin, the first place that is given in degrees becomes it, at altitude 0.

    In 3D this is the exact east-north-up frame. In 2D it is a flat map: x and y are those of the point
    at the target's altitude, and z is the altitude above the origin's, however far away it is.
    """

    def __init__(self, origin: Geodetic | None, height: float | None) -> None:
        """`height` is that of a 2D target, and None in 3D."""
        self.origin = origin
        self._height = height
        self.is_declared = origin is not None
        self._chosen_by = self._in_metres = ""

    def note_metres(self, what: str) -> None:
        """Metres mean nothing beside degrees, unless the user knows the origin."""
        _refuse_mixture(self._chosen_by, what)
        self._in_metres = self._in_metres or what

    def adopt(self, lat: float, lon: float) -> None:
        """Take the origin that a log's metres count from."""
        self.origin = self.origin or Geodetic(lat, lon, 0.0)
        if self.origin != (lat, lon, 0.0):
            raise Misplaced(
                f"these metres count from lat {lat}, lon {lon}, alt 0, and the run has another origin. "
                "Make that the scenario's origin."
            )

    def place(self, at: Geodetic, what: str) -> Place:
        """x and y, and z if there is an altitude."""
        if self.origin is None:
            _refuse_mixture(what, self._in_metres)
            self.origin = Geodetic(at.lat, at.lon, 0.0)
            self._chosen_by = what
        ground = self._ground
        alt = ground if at.alt is None or self._height is not None else at.alt
        x, y, z = map(float, _pymap3d().geodetic2enu(at.lat, at.lon, alt, *self.origin))
        if self._height is not None:
            if z < -EARTH_RADIUS / 2:
                raise Misplaced(
                    f"{what}: lat {at.lat:g}, lon {at.lon:g} is over 6,000 km from the origin "
                    f"(lat {self.origin.lat:g}, lon {self.origin.lon:g}), too far for a flat map. "
                    "Correct one of them."
                )
            z = (at.alt or 0.0) - ground + self._height
        return (x, y) if at.alt is None else (x, y, z)

    def distortion_warning(self, place: Place) -> str | None:
        """What to say of a place in degrees that a flat map distorts."""
        distance = math.hypot(*place[:2])
        if self._height is None or distance < _FLAT_WITHIN:
            return None
        loss = 100 * (1 - math.sqrt(1 - (distance / EARTH_RADIUS) ** 2))
        return (
            f"is {distance / 1000:,.0f} km from the origin, where a 2D run shortens distances by up to "
            f"{loss:.2g} %. Check it, or set a nearer origin."
        )

    def degrees(self, positions: Array) -> Array:
        """lat and lon for positions (k, 2), and also alt for (k, 3). NaN where that is off the map."""
        x, y = positions.T[:2]
        if positions.shape[1] == 3 and self._height is None:
            return np.column_stack(self._geodetic(x, y, positions[:, 2]))
        # Newton's method for the z at which each vertical of the frame meets the target's altitude.
        squared = 1 - (np.hypot(x, y) / EARTH_RADIUS) ** 2
        on_map = squared > 0.1
        x = x[on_map]
        y = y[on_map]
        slope = np.sqrt(squared[on_map])
        z = EARTH_RADIUS * (slope - 1)
        degrees = np.full((len(positions), 2), np.nan)
        for _ in range(10 if on_map.any() else 0):
            lat, lon, alt = self._geodetic(x, y, z)
            degrees[on_map] = np.column_stack([lat, lon])
            if np.abs((alt - self._ground) * (1 - slope**2) ** 0.5).max() < 1e-5:
                break
            z = z - (alt - self._ground) / slope
        return degrees

    def local_axes(self, at: Geodetic) -> LocalAxes:
        """How east, north and up at a place lie in the frame."""
        assert self.origin
        local, ours = (np.array(_pymap3d().ecef2enuv(*np.eye(3), p.lat, p.lon)) for p in (at, self.origin))
        to_local = local @ ours.T
        turn = math.atan2(to_local[0, 1], to_local[0, 0])
        cos = math.cos(turn)
        sin = math.sin(turn)
        tilt = np.array([[cos, -sin, 0], [sin, cos, 0], [0, 0, 1]]) @ to_local
        return LocalAxes(turn, tilt if self._height is None else None)

    @property
    def _ground(self) -> float:
        """The altitude of a 2D target, or of the origin in 3D."""
        assert self.origin
        return (self.origin.alt or 0.0) + (self._height or 0.0)

    def _geodetic(self, x: Array, y: Array, z: Array) -> list[Array]:
        assert self.origin
        return [np.reshape(part, len(x)) for part in _pymap3d().enu2geodetic(x, y, z, *self.origin)]


def _refuse_mixture(in_degrees: str, in_metres: str) -> None:
    if in_degrees and in_metres:
        raise Misplaced(
            f"{in_degrees} is in degrees, and {in_metres} in metres. Give both in the same, "
            "or say where x = y = 0 is with origin = { lat = ..., lon = ... } in the scenario."
        )


def _pymap3d() -> Any:
    import pymap3d  # Most runs have no degrees.

    return pymap3d
