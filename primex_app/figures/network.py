"""The picture of a network."""

from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from primex.networks.analysis import layout
from primex.networks.topology import Topology
from primex_app.figures.style import BLUE, FAINT, RED, single
from primex_app.reports.words import counted

_MOST_LABELS = 80


def network_figure(topology: Topology) -> Figure:
    counts = (
        counted(len(topology.names), "node"),
        counted(len(topology.sensors), "sensor"),
        counted(len(topology.links), "link"),
    )
    figure, axes = single(", ".join(counts), "", "")
    figure.set_size_inches(7.6, 5.6)
    places = layout(topology)
    few = len(topology.names) <= _MOST_LABELS
    if topology.directed and few:
        for a, b in topology.links:
            axes.annotate(
                "", places[b], places[a], arrowprops={"arrowstyle": "-|>", "color": FAINT, "shrinkB": 6}
            )
    else:
        # A link that passes over a node would look like two, so links bow slightly.
        bowed = [_bow(places[a], places[b]) for a, b in topology.links]
        axes.add_collection(LineCollection(bowed, colors=FAINT, linewidths=0.8, zorder=1))
    relays = [name for name in topology.names if "sensor" not in topology.nodes[name]]
    for names, colour, marker, label in (
        (topology.sensors, RED, "D", "sensor"),
        (relays, BLUE, "o", "relay"),
    ):
        if names:
            x, y = zip(*(places[name] for name in names), strict=True)
            axes.scatter(x, y, s=55 if few else 10, color=colour, marker=marker, label=label, zorder=2)
    if few:
        for name in topology.names:
            axes.annotate(name, places[name], (5, 5), textcoords="offset points", fontsize=8)
    axes.set_axis_off()
    figure.legend(loc="outside lower center", ncols=2)
    return figure


def _bow(a: tuple[float, float], b: tuple[float, float]) -> list[tuple[float, float]]:
    start = complex(*a)
    end = complex(*b)
    points = (start + (end - start) * complex(t / 8, 0.2 * t / 8 * (1 - t / 8)) for t in range(9))
    return [(point.real, point.imag) for point in points]
