"""The networks that ship with primex, as TOML files beside this module, and the scenarios."""

from pathlib import Path


def shipped() -> dict[str, Path]:
    """Each shipped network's file, by name."""
    return {path.stem: path for path in sorted(Path(__file__).parent.glob("*.toml"))}


def shipped_scenarios() -> dict[str, Path]:
    return {path.stem: path for path in sorted(Path(__file__).parent.glob("scenarios/*.toml"))}
