"""Sensors by a key that does not depend on who else is in the network: a file's own, and those learned of.

A key is the sensor's rank in its own node's file, then a digest of its description. So keys sort as that
file does, and a sensor that has been moved or recalibrated is another sensor. No reading is then ever
interpreted by any description but that of the node that made it.
"""

import hashlib
import json
from collections.abc import Callable, Iterator, Mapping
from functools import cached_property
from typing import Any

from primex.errors import InputError
from primex.estimation.sensor import Sensor
from primex.networks.geodesy import Frame
from primex.networks.topology import Topology

KEY_BYTES = 6
DIGEST_BITS = 32
"""Two sensors of the same rank share a key with a chance of 2⁻³²."""
_RANKS = 2 ** (8 * KEY_BYTES - DIGEST_BITS)
"""In a longer file, ranks start again from 0."""
_NOT_DESCRIBED = ("address", "prior")

Description = dict[str, Any]
"""`name`, `rank`, and the `nodes` that its model needs, as a topology has them."""


def digest(value: object) -> str:
    """Of plain data, in hexadecimal. The order of keys does not count, and 1 is the same as 1.0."""
    plain = json.loads(json.dumps(value), parse_int=float)
    return hashlib.sha256(json.dumps(plain, sort_keys=True).encode()).hexdigest()


class FileSensors(Mapping[str, Sensor]):
    """A topology's sensors by name. Each is built when first needed, and a node with a scope needs few."""

    def __init__(self, topology: Topology, build: Callable[[str, Topology], Sensor]) -> None:
        self._names = dict.fromkeys(topology.sensors)
        self._topology = topology
        self._build = build
        self._built: dict[str, Sensor] = {}

    def __getitem__(self, name: str) -> Sensor:
        if name not in self._built:
            if name not in self._names:
                raise KeyError(name)
            self._built[name] = self._build(name, self._topology)
        return self._built[name]

    def __contains__(self, name: object) -> bool:
        return name in self._names

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)

    def stand_ins(self) -> list[Sensor]:
        """For each sensor, the first with the same keys. It differs only in its place."""
        firsts: dict[str, str] = {}
        return [self[firsts.setdefault(repr(self._topology.nodes[name]["sensor"]), name)] for name in self]


class Directory:
    def __init__(
        self,
        topology: Topology,
        frame: Frame,
        sensors: Mapping[str, Sensor],
        build: Callable[[str, Topology], Sensor],
    ) -> None:
        """`sensors` are those of the topology, and `build` makes the sensor of a node in another."""
        self._frame = frame
        self.own = sensors
        self._topology = topology
        self._build = build
        self._keys: dict[int, int] = {}
        """By place among the file's sensors. Most nodes need only a few."""
        self._known: dict[int, tuple[Sensor, Description]] = {}

    def __contains__(self, key: int) -> bool:
        return key in self._known or self.place_of(key) is not None

    def key_at(self, place: int) -> int:
        """Of one of the file's own sensors."""
        if place not in self._keys:
            sensor = self.own[self._topology.sensors[place]]
            description = self._described(sensor, place % _RANKS)
            key = self._keys[place] = _key_of(description)
            self._known[key] = sensor, description
        return self._keys[place]

    def place_of(self, key: int) -> int | None:
        """Among the file's own sensors, if it is one of them."""
        places = range(key >> DIGEST_BITS, len(self.own), _RANKS)
        return next((place for place in places if self.key_at(place) == key), None)

    def sensor(self, key: int) -> Sensor:
        """Of a key that it has been found to contain."""
        return self._known[key][0]

    def description(self, key: int) -> Description:
        return self._known[key][1]

    def learn(self, description: Description, source: str) -> int:
        """Returns the key. Raises InputError if no sensor can be made of it here."""
        name = description.get("name")
        told = Topology.from_document({"nodes": description.get("nodes")}, source)
        if type(description.get("rank")) is not int or name not in told.sensors:
            raise InputError(f"{source}: this is no description of a sensor.")
        key = _key_of(description)
        if key not in self:
            self._known[key] = self._build(name, told.placed(self._frame)), description
        return key

    def _described(self, sensor: Sensor, rank: int) -> Description:
        own = {k: v for k, v in self._topology.nodes[sensor.name].items() if k not in _NOT_DESCRIBED}
        # A reading of a time difference may name any node that has a place as its reference.
        references = self._places if sensor.takes_reference else {}
        return {"name": sensor.name, "rank": rank, "nodes": references | {sensor.name: own}}

    @cached_property
    def _places(self) -> dict[str, dict[str, Any]]:
        return {name: place for name in self._topology.nodes if (place := self._topology.place_keys(name))}


def _key_of(description: Description) -> int:
    try:
        own = int(digest(description)[: DIGEST_BITS // 4], 16)
    except (TypeError, ValueError, RecursionError):
        raise InputError("a sensor's description is not plain data.") from None
    return int(description["rank"] % _RANKS) << DIGEST_BITS | own
