"""The `primex` command. Each subcommand imports what it needs when it runs, so that help is instant."""

from typing import Annotated

import typer

from primex import __version__
from primex_app.commands import deploy, experiments, fitting, monitor, networks, node, runs
from primex_app.commands.wiring import Group, add_commands

app = typer.Typer(
    cls=Group,
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
    epilog="Example: primex launch --topology grid40",
)
topology = typer.Typer(
    cls=Group,
    help="List, inspect and generate networks.",
    no_args_is_help=True,
    epilog="Example: primex topology show grid40",
)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"primex {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", help="Print the version.", callback=_print_version, is_eager=True)
    ] = False,
) -> None:
    """Distributed target tracking: one process per node, fused with PRIMEX information codes."""


add_commands(app, "Track", runs.launch, runs.simulate, monitor.monitor)
add_commands(app, "After the fact", fitting.fit, fitting.smooth)
add_commands(app, "Compare", experiments.study, experiments.plot)
add_commands(
    app, "Containers and other hosts", node.node, runs.coordinator, deploy.agent, deploy.keys, deploy.compose
)
add_commands(app, "Your own network", networks.init)
add_commands(topology, "Commands", networks.list_, networks.show, networks.new)
app.add_typer(topology, name="topology", rich_help_panel="Your own network")
