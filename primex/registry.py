"""Names for sensor models, motion models, triggers and methods, built in or from a plugin."""

import importlib
import importlib.util
import sys
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, ClassVar, TypeVar

from primex.errors import InputError, unknown


class Registered:
    """A family of interchangeable classes. Each family's base class holds its own `registry`."""

    role: ClassVar[str]
    registry: ClassVar[dict[str, type[Any]]]


Member = TypeVar("Member", bound=Registered)

_REPLACEABLE: set[type] = set()


def register(name: str) -> Callable[[type[Member]], type[Member]]:
    """Return a decorator for a subclass of `SensorModel`, `MotionModel`, `Trigger` or `Node`.

    Files and options can then choose the class by `name`. A name that is taken raises `InputError`.
    """

    def add(cls: type[Member]) -> type[Member]:
        holder = cls.registry.get(name, cls)
        # A notebook cell that is run again may replace its own class.
        same = (holder.__module__, holder.__qualname__) == (cls.__module__, cls.__qualname__)
        if not same and holder not in _REPLACEABLE:
            raise InputError(f"the {cls.role} name {name!r} is taken by {holder.__module__}. Choose another.")
        cls.registry[name] = cls
        return cls

    return add


def register_unless_taken(name: str) -> Callable[[type[Member]], type[Member]]:
    """Register a class under a name that plugins were once free to use. A plugin that has it keeps it."""

    def add(cls: type[Member]) -> type[Member]:
        _REPLACEABLE.add(cls)
        cls.registry.setdefault(name, cls)
        return cls

    return add


def lookup(family: type[Member], name: object) -> type[Member]:
    if not isinstance(name, str) or name not in family.registry:
        raise InputError(f"{unknown(family.role, name, family.registry)} Your own needs --plugin MODULE.")
    return family.registry[name]


def declares(member: type[Registered], promise: str) -> bool:
    """Whether the class itself sets this flag. It is not inherited, since a subclass may break it."""
    return bool(vars(member).get(promise))


def load_plugins(modules: Iterable[str]) -> None:
    """Import plugins, each a module name or a .py file. Only command lines name these, never data."""
    for module in modules:
        try:
            _load(module)
        except Exception as error:
            raise InputError(
                f"--plugin {module}: {type(error).__name__}: {error}. "
                "Give a .py file or a module name that imports without error."
            ) from error


def plugin_file(module: str) -> Path | None:
    """None for a module that is installed."""
    path = Path(module if module.endswith(".py") else f"{module}.py")
    return path if module.endswith(".py") or path.is_file() else None


def _load(module: str) -> None:
    if not (path := plugin_file(module)):
        importlib.import_module(module)
        return
    name = f"primex_plugin:{path.resolve()}"
    if name not in sys.modules:
        spec = importlib.util.spec_from_file_location(name, path)
        if spec is None or spec.loader is None:
            raise ImportError("not a Python file")
        sys.modules[name] = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(sys.modules[name])
