"""The raw readings that an acquisition works on. They stay few, however large the network."""

from collections.abc import Iterable
from typing import NamedTuple

from primex.estimation.reading import Readings

# The sensors in a buffer, the steps of each, and its readings in a step. They bound a frame and a solve.
MOST_SENSORS = 16
MOST_STEPS = 10
MOST_READINGS = 4
_LONGEST_SPAN = 100 * MOST_STEPS
"""In steps. If a sensor's entries span more, thinning drops the oldest and not the most crowded."""
_KEPT_WHOLE = 4
"""A sensor's latest steps, which are never thinned out."""


class BufferEntry(NamedTuple):
    """What one sensor read in one step."""

    sensor: int
    """Its number."""
    step: int
    time: int
    readings: Readings


class ReadingBuffer:
    def __init__(self, digest_bits: int = 0) -> None:
        """Without so many of its bits, a sensor's number is its place in its file."""
        self._digest_bits = digest_bits
        self._entries: dict[int, list[BufferEntry]] = {}
        self._thinned: dict[int, int] = {}
        self.unsent: set[tuple[int, int]] = set()
        """The sensor and step of each entry that has not been passed on."""
        self.has_grown = False

    def add(self, entries: Iterable[BufferEntry]) -> None:
        for entry in entries:
            own = self._entries.setdefault(entry.sensor, [])
            if entry.step > self._thinned.get(entry.sensor, -1) and all(e.step != entry.step for e in own):
                own.append(entry._replace(readings=entry.readings[-MOST_READINGS:]))
                own.sort(key=lambda each: each.step)
                self.unsent.add(entry[:2])
                self.has_grown = True
                if len(own) > MOST_STEPS:
                    self._thinned[entry.sensor] = max(_thin(own), self._thinned.get(entry.sensor, -1))
        # Every node prefers the same sensors: those that read last, in an order that scatters them.
        ranked = sorted(
            (sensor for sensor, own in self._entries.items() if own),
            key=lambda sensor: (-self._entries[sensor][-1].step, self._scattered(sensor), sensor),
        )
        self._entries = {sensor: self._entries[sensor] for sensor in ranked[:MOST_SENSORS]}
        self.unsent &= {entry[:2] for own in self._entries.values() for entry in own}

    def entries(self) -> list[BufferEntry]:
        """Each sensor's latest first, then each one's last but one, and so on."""
        ranked = [(age, e.sensor, e) for own in self._entries.values() for age, e in enumerate(own[::-1])]
        return [entry for _, _, entry in sorted(ranked, key=lambda row: row[:2])]

    def _scattered(self, sensor: int) -> float:
        """Multiples of the golden ratio spread evenly, however many are taken."""
        return (sensor >> self._digest_bits) * 0.618034 % 1

    def latest(self) -> list[BufferEntry]:
        """Each sensor's latest entry, in the sensors' order."""
        return [self._entries[sensor][-1] for sensor in sorted(self._entries)]


def _thin(own: list[BufferEntry]) -> int:
    """Drop one entry, so that the rest lie further apart the older they are. Returns its step."""
    now = own[-1].step
    crowded = min(
        range(1, len(own) - _KEPT_WHOLE),
        key=lambda k: (own[k + 1].step - own[k - 1].step) / (now - own[k].step),
    )
    return own.pop(0 if now - own[0].step > _LONGEST_SPAN else crowded).step
