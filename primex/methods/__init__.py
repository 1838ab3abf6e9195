"""The fusion methods, one file each. A new file here is a new `--method`."""

import importlib
import pkgutil
from typing import Any

from primex.methods.method import Method
from primex.registry import lookup
from primex.settings import Settings

for _module in pkgutil.iter_modules(__path__):
    importlib.import_module(f"{__name__}.{_module.name}")


def method_of(settings: Settings) -> type[Method[Any]]:
    return lookup(Method, settings.method)
