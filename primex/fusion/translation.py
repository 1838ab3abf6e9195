"""Putting what one party says of sensors and densities in the terms of another.

What the other has no place for is left out. A code then claims less than its density holds, which is safe,
since the rules that use codes give weights that add up to 1. Shares must be whole, or they are not given.
"""

from typing import Any

import numpy as np

from primex.estimation.angles import shifted
from primex.estimation.gaussian import Gaussian
from primex.estimation.stacks import Array
from primex.fusion.sensor_table import SensorTable


class Translation:
    __slots__ = ("source", "target")

    def __init__(self, source: SensorTable, target: SensorTable) -> None:
        self.source = source
        self.target = target

    def number(self, number: int) -> int | None:
        return self.target.number_for(self.source.key_of(number))

    def slot(self, slot: int) -> int | None:
        return self.target.slot_for(self.source.key_at(slot))

    def bit(self, bit: int) -> int | None:
        age, own = self.source.codebook.source(bit)
        slot = self.slot(own)
        return None if slot is None else self.target.codebook.bit(slot, age)

    def code(self, code: int) -> int:
        theirs = self.source.codebook
        ours = self.target.codebook
        result = code & theirs.prior_mask & ours.prior_mask
        for own, ages in theirs.by_sensor(code).items():
            if (slot := self.slot(own)) is not None:
                result |= ours.code_of(slot, ages)
        return result

    def shares(self, shares: Array) -> Array | None:
        """None if one of them has no place."""
        held = shares.nonzero()[0]
        slots: list[Any] = [*map(self.slot, held.tolist())]
        if None in slots:
            return None
        result = np.zeros(self.target.codebook.sensors)
        result.put(slots, shares.take(held))
        return result

    def density(self, density: Gaussian) -> Gaussian:
        if self.source.origin is self.target.origin:
            return density
        return Gaussian(self.block(density.block), self.target.origin)

    def block(self, block: Array) -> Array:
        """[Y | y] of a density or a likelihood, where y = Y (mean − origin)."""
        origin = self.source.origin
        if origin is self.target.origin:
            return block
        return shifted(Gaussian(block, origin), origin - self.target.origin).block


class TranslationByName(Translation):
    """For showing only: a sensor is taken for the one of its name in the target's file, however described."""

    __slots__ = ()

    def slot(self, slot: int) -> int | None:
        return self.target.slots_by_name.get(self.source.sensors[slot].name)
