"""The paper's first form of a code: a product of primes, where GCD is AND and LCM is OR."""

import itertools
import math
from collections.abc import Iterator

from primex import limits
from primex.errors import InputError


def to_primes(code: int) -> int:
    """Return a code in the paper's form, as a product with one prime for each set bit: 0b101 gives 2 · 5."""
    if code < 0:
        raise InputError(f"a code is never negative, got {code}.")
    positions = zip(range(code.bit_length()), _primes(), strict=False)
    return math.prod(prime for bit, prime in positions if code >> bit & 1)


def from_primes(product: int) -> int:
    """Return the code for a `product` of distinct primes: 10 gives 0b101. Others raise `InputError`."""
    code = 0
    rest = product
    for bit, prime in zip(range(limits.CODE_BITS), _primes(), strict=False):
        if rest < prime:
            break
        if rest % prime == 0:
            code = code | 1 << bit
            rest = rest // prime
    if rest != 1:
        raise InputError(
            f"a code is a product of distinct primes, from among the first {limits.CODE_BITS:,}."
        )
    return code


def _primes() -> Iterator[int]:
    for size in (2**power for power in itertools.count(1)):
        sieve = bytearray([1]) * 2 * size
        for factor in range(2, math.isqrt(2 * size) + 1):
            sieve[factor * factor :: factor] = bytes(len(range(factor * factor, 2 * size, factor)))
        yield from itertools.compress(range(size, 2 * size), sieve[size:])
