"""The monitor command."""

import os
import signal
from functools import partial
from typing import TYPE_CHECKING, Annotated

import typer

from primex.bus.addresses import COORDINATOR_PORT, LOOPBACK, Address
from primex.errors import InputError
from primex.registry import load_plugins
from primex_app.commands.groups import (
    FREE,
    OUTPUT,
    SECURITY,
    Insecure,
    KeyFolder,
    Plugins,
    WebPort,
    option,
    seconds,
    warn_if_unused,
)

if TYPE_CHECKING:
    from primex_app.watch.view import Source


def monitor(
    address: Annotated[
        str | None,
        typer.Argument(
            help="The coordinator. By default, your newest local run.", envvar="PRIMEX_COORDINATOR"
        ),
    ] = None,
    topology: Annotated[
        str | None, option(FREE, "Attach to the nodes themselves, at the addresses in this file.", "FILE")
    ] = None,
    as_json: Annotated[bool, option(OUTPUT, "Print one event a line.", None, "--json")] = False,
    tap: Annotated[str | None, option(OUTPUT, "Print what this node publishes.", "NODE")] = None,
    web: Annotated[bool, option(OUTPUT, "Serve the live page.", None, "--web")] = False,
    web_port: WebPort = None,
    web_host: Annotated[str, option(SECURITY, "Where the page listens. It has no login.", "HOST")] = LOOPBACK,
    wait: Annotated[float, option(OUTPUT, "How long to wait for the run to answer.", "SECONDS")] = 3.0,
    plugin: Plugins = None,
    keys: KeyFolder = None,
    insecure: Insecure = False,
) -> None:
    """Watch a running network, without slowing it.

    Example: primex monitor --web
    """
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # It then ends as it does on Ctrl-C.
    from primex.bus.keys import MONITOR, await_keys
    from primex.bus.watching import watch
    from primex_app.running.local_runs import newest_run

    wait = seconds("--wait", wait)
    if web and (as_json or tap):
        raise InputError("--web cannot be combined with --json or --tap. Start a second monitor for those.")
    warn_if_unused("--web-port", web_port is not None and not web, "without --web")
    page = Address.parse(web_host, "--web-host")
    page.require_protection("--web-host", bool(keys) or insecure)
    load_plugins(plugin or ())
    if topology and address and address != os.environ.get("PRIMEX_COORDINATOR"):
        raise InputError("--topology stands in for a coordinator's address. Give one of the two.")
    if topology:
        source = _nodes_of(topology, wait)
    else:
        bus, own = (Address.parse(address, "ADDRESS", COORDINATOR_PORT), None) if address else newest_run()
        source = partial(watch, address=bus, wait=wait, rounds=web)
        keys = keys or own
    if keys:
        await_keys(keys, MONITOR, wait)
    if web:
        from primex_app.reports.console import say
        from primex_app.watch.web import serve_page
        from primex_app.watch.web_socket import listen_for_browsers, page_url

        with listen_for_browsers(
            page.host, (page.port or None) if web_port is None else web_port
        ) as listener:
            say(f"Watch in a browser: {page_url(listener)}")
            if keys and not page.is_loopback:
                say("The page has no login, and --keys does not protect it.", "note: ")
            if serve_page(listener, source, keys, page.host):
                say("The run has ended.")
    elif tap is not None:
        from primex_app.watch.tap import print_tap

        print_tap(source, keys, tap, as_json)
    else:
        from primex_app.watch.terminal import print_events, show_live

        (print_events if as_json else show_live)(source, keys)


def _nodes_of(topology: str, wait: float) -> "Source":
    from coordinator.node_watch import watch_nodes
    from primex.inputs.setup_files import load_topology

    return partial(watch_nodes, load_topology(topology), wait)
