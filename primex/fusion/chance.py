"""Seeded randomness with no state, so that every process draws the same, even after a restart."""

from hashlib import blake2b


class Draws:
    """The draws of occasions that begin alike. Their beginning is hashed once."""

    def __init__(self, *beginning: int | str) -> None:
        self._begun = blake2b("".join(["(", *(f"{part!r}, " for part in beginning)]).encode(), digest_size=6)

    def draw(self, ending: bytes) -> float:
        """For the occasion that ends in this, which `ending_of` makes."""
        hashed = self._begun.copy()
        hashed.update(ending)
        return int.from_bytes(hashed.digest(), "little") / 2**48


def ending_of(*parts: int | str) -> bytes:
    return f"{', '.join(map(repr, parts))})".encode()


def draw(*occasion: int | str) -> float:
    """A uniform number in [0, 1) that depends only on the occasion: a seed, a step, some names."""
    return _ANY.draw(repr(occasion)[1:].encode())


_ANY = Draws()
