"""Undoing an attempt that changes several objects."""

from collections import deque

_CONTAINERS = (list, set, dict, deque)


class Checkpoint:
    """The attributes of some objects, and the items of those that are containers. It goes no deeper."""

    def __init__(self, *objects: object) -> None:
        self._saved = [(each, _attributes(each)) for each in objects]

    def restore(self) -> None:
        for each, attributes in self._saved:
            vars(each).clear()
            vars(each).update(attributes)


def _attributes(of: object) -> dict[str, object]:
    return {
        name: value.copy() if isinstance(value, _CONTAINERS) else value for name, value in vars(of).items()
    }
