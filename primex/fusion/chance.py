"""Seeded randomness with no state, so that every process draws the same, even after a restart."""

from hashlib import blake2b


def draw(*occasion: int | str) -> float:
    """A uniform number in [0, 1) that depends only on the occasion: a seed, a step, some names."""
    digest = blake2b(repr(occasion).encode(), digest_size=6).digest()
    return int.from_bytes(digest, "little") / 2**48
