"""Optimal fusion with memory (the paper's section II), exact for a state that does not move."""

from collections import Counter
from collections.abc import Iterable, Mapping

from primex.errors import InputError, listed
from primex.estimation.gaussian import Gaussian, weighted_product


def fuse_with_memory(codes: Iterable[int], memory: Mapping[int, Gaussian]) -> tuple[int, Gaussian]:
    """Fuse the densities with these `codes`, counting what they share once. Returns (code, density).

    By inclusion and exclusion, p(x | A or B) ∝ p(x | A) p(x | B) / p(x | A and B). `memory` maps codes
    to their densities. It must hold the given codes, and each of their intersections that is not empty
    and does not cancel. `InputError` names any that is missing. The result is exact for a static state.
    """
    union = 0
    powers: Counter[int] = Counter()
    for code in codes:
        union |= code
        for other, power in list(powers.items()):
            powers[other & code] -= power
        powers[code] += 1
    needed = [code for code, power in powers.items() if code and power]
    if not needed:
        raise InputError("there is nothing to fuse. Give at least one code with a bit set.")
    if missing := [f"{code:#b}" for code in needed if code not in memory]:
        raise InputError(
            f"exact fusion needs the density with code {listed(missing)}, which is not stored. "
            "Store it, or use a memoryless method."
        )
    return union, weighted_product([memory[code] for code in needed], [powers[code] for code in needed])
