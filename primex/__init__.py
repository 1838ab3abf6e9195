"""Distributed target tracking with PRIMEX information codes.

The names here are the whole public API; docs/guides/python.md has them. Each loads on first use,
so that a node process and `primex --help` import only what they need.
"""

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from primex.api.fit import fit as fit
    from primex.api.fit import smooth as smooth
    from primex.api.simulate import Result as Result
    from primex.api.simulate import simulate as simulate
    from primex.api.tracker import Tracker as Tracker
    from primex.errors import InputError as InputError
    from primex.errors import RunError as RunError
    from primex.estimation.gaussian import Gaussian as Gaussian
    from primex.estimation.gaussian import weighted_product as weighted_product
    from primex.estimation.motion import MotionModel as MotionModel
    from primex.estimation.sensor_model import SensorModel as SensorModel
    from primex.fusion.memory import fuse_with_memory as fuse_with_memory
    from primex.fusion.primes import from_primes as from_primes
    from primex.fusion.primes import to_primes as to_primes
    from primex.fusion.rules import memoryless_weight as memoryless_weight
    from primex.fusion.triggers import Trigger as Trigger
    from primex.inputs.setup_files import load_topology as load_topology
    from primex.inputs.text.log_format import LogFormat as LogFormat
    from primex.methods.node import Node as Node
    from primex.registry import register as register
    from primex.studies.api import study as study

__version__ = "0.3.0"

_HOMES = {
    "Gaussian": "estimation.gaussian",
    "InputError": "errors",
    "LogFormat": "inputs.text.log_format",
    "MotionModel": "estimation.motion",
    "Node": "methods.node",
    "Result": "api.simulate",
    "RunError": "errors",
    "SensorModel": "estimation.sensor_model",
    "Tracker": "api.tracker",
    "Trigger": "fusion.triggers",
    "fit": "api.fit",
    "from_primes": "fusion.primes",
    "fuse_with_memory": "fusion.memory",
    "load_topology": "inputs.setup_files",
    "memoryless_weight": "fusion.rules",
    "register": "registry",
    "simulate": "api.simulate",
    "smooth": "api.fit",
    "study": "studies.api",
    "to_primes": "fusion.primes",
    "weighted_product": "estimation.gaussian",
}

if not TYPE_CHECKING:
    __all__ = list(_HOMES)

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module 'primex' has no attribute {name!r}")
        return getattr(importlib.import_module(f"primex.{_HOMES[name]}"), name)

    def __dir__() -> list[str]:
        return [*_HOMES, "__version__"]
