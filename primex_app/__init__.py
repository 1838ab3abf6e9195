"""What a person touches: the commands, the monitors and the figures. Not a public API."""

import os

# Before NumPy loads: its matrices are tiny here, and a thread pool in every node only costs memory.
for _variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"):
    os.environ.setdefault(_variable, "1")


def main() -> None:
    from primex_app.cli import app

    app(prog_name="primex")


# Typer's runner looks for `app` here. It loads on demand, since a spawned node imports this module too.
def __getattr__(name: str) -> object:
    if name != "app":
        raise AttributeError(f"module 'primex_app' has no attribute {name!r}")
    from primex_app.cli import app

    return app


def __dir__() -> list[str]:
    return ["app", "main"]
