"""The commands that run a network: launch, simulate and coordinator."""

from dataclasses import asdict
from typing import Annotated

from primex.bus.addresses import COORDINATOR_PORT, LOOPBACK, Address
from primex_app.commands.groups import (
    FREE,
    OUTPUT,
    PROCESSES,
    FreeRunning,
    Insecure,
    KeyFolder,
    MakeKeys,
    Mistiming,
    RoundTimeout,
    Run,
    WebPort,
    option,
    seconds,
    warn_if_unused,
)


def launch(
    run: Run,
    free: FreeRunning,
    web: Annotated[
        bool, option(OUTPUT, "Serve the live page. The pace is then 1 unless set.", None, "--web")
    ] = False,
    web_port: WebPort = None,
    round_timeout: RoundTimeout = 2.0,
    start_method: Annotated[
        str | None,
        option(PROCESSES, "fork (the default on Linux) or spawn.", "HOW", envvar="PRIMEX_START_METHOD"),
    ] = None,
    keys: KeyFolder = None,
) -> None:
    """Track with one OS process for each node, on this machine.

    Example: primex launch --topology grid40 --web
    """
    from primex_app.running import processes

    round_timeout = seconds("--round-timeout", round_timeout)
    warn_if_unused("--web-port", web_port is not None and not web, "without --web")
    if run.pace is None and (free.free_running or (web and run.recording.measurements != ["-"])):
        run.pace = 1.0
    processes.launch(
        run.open(**asdict(free)), keys, round_timeout, start_method, run.plugin or (), web, web_port
    )


def simulate(
    *,
    run: Run,
    free: FreeRunning,
    delay: Annotated[float, option(FREE, "The time that a message takes on a link.", "SECONDS")] = 0.0,
    mistiming: Mistiming,
) -> None:
    """Do the same run as launch in one process, with the same numbers.

    Example: primex simulate --method primex-exact --rounds 3 --out run
    """
    from primex.runs.engine import Engine
    from primex_app.running.session import stop_signals

    session = run.open(delay=delay, **asdict(free), **asdict(mistiming))
    with stop_signals() as stopped:
        engine = Engine.simulating(session.job, stop_requested=stopped)
        session.run(engine)
    session.report(engine)


def coordinator(
    run: Run,
    bind: Annotated[
        str, option(PROCESSES, "Where to listen for agents and monitors.", "ADDRESS", envvar="PRIMEX_BIND")
    ] = f"{LOOPBACK}:{COORDINATOR_PORT}",
    advertise: Annotated[
        str | None,
        option(PROCESSES, "The address to publish, if it differs.", "ADDRESS", envvar="PRIMEX_ADVERTISE"),
    ] = None,
    wait: Annotated[
        float, option(PROCESSES, "After this long, start with the agents that came.", "SECONDS")
    ] = 60.0,
    round_timeout: RoundTimeout = 2.0,
    keys: KeyFolder = None,
    make_keys: MakeKeys = False,
    insecure: Insecure = False,
) -> None:
    """Hand out steps, rounds and measurements to agents that you start yourself.

    Example: primex coordinator --topology line5 --bind 0.0.0.0:5750 --keys keys
    """
    from primex.bus import keys as key_files
    from primex_app.running import processes

    listen = Address.parse(bind, "--bind", COORDINATOR_PORT)
    listen.require_protection("--bind", bool(keys) or insecure)
    public = Address.parse(advertise, "--advertise") if advertise else None
    times = seconds("--round-timeout", round_timeout), seconds("--wait", wait)
    session = run.open()
    key_files.make_if_asked(make_keys, keys, session.job.plan.topology.names)
    processes.coordinate(session, listen, public, keys, *times)
