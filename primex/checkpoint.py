"""Undoing an attempt that changes several objects."""

from collections import Counter, OrderedDict, defaultdict, deque

_CONTAINERS = frozenset([list, set, dict, deque, Counter, defaultdict, OrderedDict])


class Checkpoint:
    """The attributes of some objects, and the items of those that are containers. It goes no deeper."""

    def __init__(self, *objects: object) -> None:
        self._saved = [(each, _attributes(each)) for each in objects]

    def restore(self) -> None:
        for each, attributes in self._saved:
            vars(each).clear()
            vars(each).update(attributes)


def _attributes(of: object) -> dict[str, object]:
    attributes = vars(of).copy()
    for name, value in attributes.items():
        if type(value) in _CONTAINERS:
            attributes[name] = value.copy()
    return attributes
