"""The commands for making a network of one's own: init, and topology list, show and new."""

import shlex
import sys
from pathlib import Path
from typing import Annotated

import typer

from primex_app.commands.groups import NETWORK, OUTPUT, Force, Placement, option


def init(
    folder: Annotated[Path, typer.Argument(help="Where to write.", metavar="DIR")], force: Force = False
) -> None:
    """Write a commented topology, a scenario and a simulated recording to start from.

    Example: primex init mine
    """
    from primex_app.reports.console import say
    from primex_app.starter import FILES, write_starter

    write_starter(folder, force)
    arguments = [word for name in FILES for word in (f"--{Path(name).stem}", str(folder / name))]
    say(f"Wrote {', '.join(FILES)} in {folder}. Try:")
    say("  " + shlex.join(["primex", "launch", *arguments]))


def list_() -> None:
    """List the networks that ship with primex.

    Example: primex topology list
    """
    from primex_app.reports.network import print_shipped

    print_shipped()


def show(
    *,
    topology: Annotated[
        str, typer.Argument(help="A shipped network, or a file.", metavar="NAME|FILE")
    ] = "grid40",
    placement: Placement,
    out: Annotated[Path | None, option(OUTPUT, "Also draw it to a .png, .pdf or .svg file.", "FILE")] = None,
    force: Force = False,
) -> None:
    """Show a network's size, the rounds that cover it, its single points of failure, and a picture.

    Example: primex topology show mixed6 --out mixed6.png
    """
    from primex_app.reports.network import print_report

    network = placement.open(topology)
    if out:
        from primex.files import spare_inputs
        from primex_app.figures.network import network_figure
        from primex_app.figures.style import save_new

        spare_inputs(out, [topology, placement.positions])
        save_new(network_figure(network), out, force)
    print_report(network)


def new(
    kind: Annotated[str, typer.Argument(help="grid, ring, line, random or geometric.")],
    nodes: Annotated[int, option(NETWORK, "How many nodes.", "N")] = 16,
    sensors: Annotated[
        int | None, option(NETWORK, "How many have a sensor. By default 9 in 40.", "N")
    ] = None,
    links: Annotated[
        int | None,
        option(NETWORK, "For random and geometric. By default, enough for 6.85 neighbours a node.", "N"),
    ] = None,
    spacing: Annotated[float, option(NETWORK, "The usual distance between neighbours.", "METRES")] = 700.0,
    seed: Annotated[int, option(NETWORK, "For random and geometric.", "N")] = 0,
    out: Annotated[Path | None, option(OUTPUT, "By default, standard output.", "FILE")] = None,
    force: Force = False,
) -> None:
    """Generate a connected network, as a TOML file to edit.

    Example: primex topology new geometric --nodes 30 --sensors 5 --out field.toml
    """
    from primex.files import write_new
    from primex.networks.generators import generate
    from primex.networks.toml_text import as_toml

    text = as_toml(generate(kind, nodes, sensors, links, spacing, seed).document())
    if out is None:
        sys.stdout.write(text)
    else:
        write_new(out, text, force)
