"""Networks described and sketched in the terminal."""

from collections import Counter

import numpy as np
from rich.table import Table
from rich.text import Text

from primex.errors import listed
from primex.inputs.setup_files import load_topology
from primex.networks.analysis import analyse, layout
from primex.networks.topology import Topology
from primex.runs.checks import warn_of_unreached
from primex_app.reports.console import facts, out, printable
from topologies import shipped

# A Braille character is a grid of 2 × 4 dots.
_DOTS = ((0x01, 0x08), (0x02, 0x10), (0x04, 0x20), (0x40, 0x80))
_LARGEST_SKETCH = 400


def print_shipped() -> None:
    table = Table("name", "nodes", "sensors", "links", "", box=None, pad_edge=False)
    for name, path in shipped().items():
        network = load_topology(name)
        about = path.read_text(encoding="utf-8").partition("\n")[0].removeprefix("# ")
        table.add_row(
            name, *(str(len(part)) for part in (network.names, network.sensors, network.links)), about
        )
    out.print(table)


def print_report(topology: Topology) -> None:
    shape = analyse(topology)
    kinds = Counter(str(topology.nodes[name]["sensor"].get("kind")) for name in topology.sensors)
    joint = " → " if topology.directed else " – "
    out.print(printable(topology.source), style="bold")
    rows = [
        ("nodes", f"{len(topology.names):,}"),
        (
            "sensors",
            ", ".join(f"{count} {kind}" for kind, count in kinds.items()) or "none yet (see --sensors)",
        ),
        ("links", f"{len(topology.links):,}, {'one-way' if topology.directed else 'two-way'}"),
        (
            "neighbours",
            f"{np.mean(shape.degrees):.2f} on average, {min(shape.degrees)} to {max(shape.degrees)}",
        ),
        ("rounds to cover", str(shape.rounds_to_cover)),
        (
            "single points of failure",
            listed([*shape.weak_nodes, *map(joint.join, shape.weak_links)]) or "none",
        ),
    ]
    out.print(facts(rows))
    if len(topology.names) <= _LARGEST_SKETCH and out.encoding.startswith("utf"):
        out.print(_sketch(topology, min(out.width, 80) - 4, 13))
    if topology.sensors:
        warn_of_unreached(topology)


def _sketch(topology: Topology, width: int, height: int) -> Text:
    places = np.array(list(layout(topology).values())) * (1, -1)
    extent = np.ptp(places, axis=0)
    cells = np.round(
        (places - places.min(axis=0)) / np.where(extent > 0, extent, 1) * (width - 1, height - 1)
    )
    dots = dict(zip(topology.names, cells * (2, 4) + (0, 1), strict=True))
    canvas = np.zeros((int(cells[:, 1].max()) + 1, width), dtype=int)
    for a, b in topology.links:
        for x, y in (
            np.linspace(dots[a], dots[b], int(np.abs(dots[a] - dots[b]).max()) + 1).round().astype(int)
        ):
            canvas[y // 4, x // 2] |= _DOTS[y % 4][x % 2]
    marks = {(int(y), int(x)): name for name, (x, y) in zip(topology.names, cells, strict=True)}
    text = Text()
    for y, row in enumerate(canvas.tolist()):
        text.append("\n  ")
        for x, pattern in enumerate(row):
            if (y, x) not in marks:
                text.append(chr(0x2800 + pattern) if pattern else " ", "dim")
            else:
                text.append(*(("◆", "bold red") if marks[y, x] in topology.sensors else ("●", "blue")))
    return text.append_text(Text.assemble("\n  ", ("◆", "bold red"), " sensor  ", ("●", "blue"), " relay"))
