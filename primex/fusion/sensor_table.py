"""How one party counts the sensors: a whole run, one node, or one message.

A sensor's *slot* is its place in a code and in a vector of shares. Its *number* stands for it in labels,
score increments and acquisitions, and sorts alike for all. In a file's own table both are its place there.
"""

from collections.abc import Iterable
from functools import cached_property

from primex import limits
from primex.estimation.sensor import Sensor
from primex.estimation.stacks import Array
from primex.fusion.codes import Codebook, OpenCodebook
from primex.networks.directory import DIGEST_BITS, Directory


class SensorTable:
    """The sensors of a file, in its order."""

    digest_bits = 0
    """A number without so many of its lowest bits is the sensor's place in its own file."""

    def __init__(self, codebook: Codebook, directory: Directory, origin: Array) -> None:
        self.codebook = codebook
        self.directory = directory
        self.origin = origin
        """What this party measures densities from."""

    @cached_property
    def sensors(self) -> list[Sensor]:
        """By slot."""
        return [*self.directory.own.values()]

    @cached_property
    def slots_by_name(self) -> dict[str, int]:
        return {name: slot for slot, name in enumerate(self.directory.own)}

    def measured_from(self, origin: Array) -> "SensorTable":
        return SensorTable(self.codebook, self.directory, origin)

    def key_at(self, slot: int) -> int:
        return self.directory.key_at(slot)

    def slot_for(self, key: int) -> int | None:
        """None if the sensor has none, and cannot be given one."""
        return self.directory.place_of(key)

    def number_at(self, slot: int) -> int:
        return slot

    def number_for(self, key: int) -> int | None:
        return self.slot_for(key)

    def key_of(self, number: int) -> int:
        return self.key_at(number)

    def sensor(self, number: int) -> Sensor:
        return self.sensors[number]


class MessageTable(SensorTable):
    """Only the sensors that one message names. It takes them in as the message is written."""

    def __init__(self, whole: SensorTable, keys: list[int], priors: int) -> None:
        self.keys = keys
        self.codebook = OpenCodebook(priors, len(keys), whole.codebook.window)
        self.directory = whole.directory
        self.origin = whole.origin

    @property
    def sensors(self) -> list[Sensor]:
        return [*map(self.directory.sensor, self.keys)]

    def key_at(self, slot: int) -> int:
        return self.keys[slot]

    def slot_for(self, key: int) -> int:
        if key not in self.keys:
            self.keys.append(key)
            self.codebook.sensors += 1
        return self.keys.index(key)

    def sensor(self, number: int) -> Sensor:
        return self.directory.sensor(self.keys[number])


class NodeTable(SensorTable):
    """The sensors that one node has met. Their numbers are their keys."""

    digest_bits = DIGEST_BITS
    codebook: OpenCodebook

    def __init__(self, whole: SensorTable, places: Iterable[int]) -> None:
        """It starts with the sensors at these places in the `whole` file."""
        super().__init__(OpenCodebook.like(whole.codebook), whole.directory, whole.origin)
        self.sensors = []
        self.slots_by_name = {}
        """If a sensor has changed, its name stands for the first description, which is its own file's."""
        self._keys: list[int] = []
        self._slots: dict[int, int] = {}
        for place in places:
            self.slot_for(whole.key_at(place))

    def key_at(self, slot: int) -> int:
        return self._keys[slot]

    def slot_for(self, key: int) -> int | None:
        slot = self._slots.get(key)
        if slot is None and self.codebook.length(0) < limits.CODE_BITS:
            sensor = self.directory.sensor(key)
            slot = self._slots[key] = len(self._keys)
            self._keys.append(key)
            self.sensors.append(sensor)
            self.slots_by_name.setdefault(sensor.name, slot)
            self.codebook.add(sensor.reliability)
        return slot

    def number_at(self, slot: int) -> int:
        return self._keys[slot]

    def number_for(self, key: int) -> int:
        return key

    def key_of(self, number: int) -> int:
        return number

    def sensor(self, number: int) -> Sensor:
        return self.directory.sensor(number)
