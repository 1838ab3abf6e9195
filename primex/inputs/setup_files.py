"""Opening a topology or a scenario, from a shipped name, a file or a dictionary."""

import os
import re
import tomllib
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from primex import limits
from primex.errors import InputError, quoted, unknown
from primex.inputs.positions import add_positions
from primex.inputs.text.cells import BadCell
from primex.inputs.text.decoding import read_text
from primex.inputs.text.names import Names
from primex.inputs.text.nesting import TOO_DEEP, check_dotted_keys, check_nesting
from primex.networks.scenario import PAPER, PAPER_SOURCE, Scenario
from primex.networks.topology import DEFAULT_SENSOR, Topology
from topologies import shipped, shipped_scenarios

File = str | os.PathLike[str]


def load_topology(
    topology: File | Mapping[str, Any] | Topology, sensors: Iterable[str] = (), positions: File | None = None
) -> Topology:
    """Open a network from a shipped name, a file in any supported format, or a dictionary.

    Each of `sensors` gives nodes a sensor, as "a,b" or "a,b=range:0.1" (the kind and its sigma).
    `positions` is a file with a table of `sensor,x,y` and, in 3D, `z`.

    Returns the checked network, which `simulate`, `study` and `fit` accept. It has `names`, `sensors`,
    `links` and `document()`. Raises `InputError` if the network is not valid.
    """
    if isinstance(topology, Mapping):
        topology = Topology.from_document(topology)
    elif not isinstance(topology, Topology):
        topology = _read_topology(os.fspath(topology))
    if not sensors and positions is None:
        return topology
    nodes = {name: dict(node) for name, node in topology.nodes.items()}
    names = Names(nodes, topology.aliases)
    groups = [sensors] if isinstance(sensors, str) else sensors
    for group in groups:
        _add_sensors(nodes, names, group)
    if positions is not None:
        add_positions(nodes, names, Path(positions))
    return replace(topology, nodes=nodes)


def load_scenario(scenario: File | Mapping[str, Any] | None) -> Scenario:
    if scenario is None:
        return Scenario.from_document(PAPER, PAPER_SOURCE)
    if isinstance(scenario, Mapping):
        return Scenario.from_document(scenario)
    given = Path(scenario)
    path = given if os.path.isfile(given) else shipped_scenarios().get(str(given), given)  # noqa: PTH113
    _refuse_unknown_name("scenario", path, shipped_scenarios())
    return Scenario.from_document(_parse_toml(path, read_text(path, limits.SETUP_FILE_BYTES)), str(given))


def _read_topology(name: str) -> Topology:
    path = shipped().get(name, Path(name))
    _refuse_unknown_name("topology", path, shipped())
    text = read_text(path, limits.SETUP_FILE_BYTES)
    if path.suffix.lower() == ".toml" or re.search(r"^[ \t]*\[nodes\b", text, re.MULTILINE):
        return Topology.from_document(_parse_toml(path, text), name)
    from primex.inputs.graphs.formats import read_graph  # networkx is slow to import, and seldom needed

    return read_graph(path, text, name)


def _refuse_unknown_name(what: str, path: Path, names: Iterable[str]) -> None:
    """A bare word that is not a file was probably meant as a shipped name."""
    if not os.path.exists(path) and not path.suffix and len(path.parts) <= 1:  # noqa: PTH110  (never raises)
        raise InputError(f"--{what}: {unknown(what, str(path), names)} Or give the path of a file.")


def _parse_toml(path: Path, text: str) -> dict[str, Any]:
    try:
        check_dotted_keys(text)
        document = tomllib.loads(text)
        check_nesting(document)
    except (ValueError, RecursionError) as error:
        found = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(found[1]) - 1] if found else ""
        remedy = (
            "Retype its quotes and spaces as plain ones."
            if re.search("[“”‘’\u00a0]", line)
            else "Correct it."
        )
        shown = f" The line is {quoted(line.strip())}." if line else ""
        cause = TOO_DEEP if isinstance(error, RecursionError) else error
        raise InputError(f"{path}: not valid TOML: {cause}.{shown} {remedy}") from None
    return document


def _add_sensors(nodes: dict[str, dict[str, Any]], names: Names, group: str) -> None:
    members, _, model = group.rpartition("=") if "=" in group else (group, "", "")
    kind, _, sigmas = model.partition(":")
    try:
        given: dict[str, Any] = {"kind": kind} if kind else {}
        if sigmas:
            values = [float(sigma) for sigma in sigmas.split(",")]
            given["sigma"] = values if len(values) > 1 else values[0]
        elif kind not in ("", "position"):
            raise ValueError
        named = [members] if members in nodes else members.split(",")
        for member in named:
            node = nodes[names.require(member.strip(), "node")]
            replaced = ("variance", "covariance") if sigmas else ()
            own = node.get("sensor", DEFAULT_SENSOR)
            node["sensor"] = {key: value for key, value in own.items() if key not in replaced} | given
    except BadCell as error:
        raise InputError(f"--sensors: {error}") from None
    except ValueError:
        raise InputError(f"--sensors: cannot read {quoted(group)}. Write a,b,c or a,b,c=range:0.1.") from None
