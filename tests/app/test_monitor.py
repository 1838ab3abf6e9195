import io
import os
import signal
import time
from types import SimpleNamespace

import pytest
from rich.console import Console

import primex
from coordinator.monitors import Monitors
from primex.bus import control
from primex_app.watch.screen import screen
from tests.support.commands import run, simulated
from tests.support.folders import description, same_estimates, steps, summary

LINE = ("--topology", "line5", "--rounds", 2)


def test_it_says_when_nothing_is_running_even_after_a_killed_run(start):
    assert "nothing is running" in run("monitor", status=1).stderr
    launched = start("launch", *LINE, "--steps", 0, "--out", "run")
    launched.until(description)
    launched.process.kill()
    launched.finish(-signal.SIGKILL)
    assert "nothing is running" in run("monitor", status=1).stderr


@pytest.mark.long
def test_monitors_come_and_go_and_change_nothing(start):
    start("launch", "--topology", "ring8", "--steps", 0, "--pace", 1).says("are up")
    launched = start("launch", *LINE, "--steps", 0, "--pace", 100, "--out", "run")
    bus = launched.says(r"Watch with: primex monitor (\S+)")[1]
    launched.until(lambda: len(steps()) > 3)
    events, frozen, plain, leaving = (
        start("monitor", "--json"),
        start("monitor", "--json"),
        start("monitor", bus),
        start("monitor"),
    )
    for monitor in (events, frozen, plain, leaving):
        monitor.until(lambda monitor=monitor: monitor.out)
    leaving.process.send_signal(signal.SIGINT)
    leaving.finish()
    frozen.process.send_signal(signal.SIGSTOP)
    forgotten_at = time.monotonic() + 4
    launched.until(lambda: time.monotonic() > forgotten_at)
    wanted = len(steps()) + 2
    events.until(lambda: f'"step": {wanted},' in events.out)
    frozen.process.send_signal(signal.SIGCONT)
    frozen.until(lambda: frozen.out.count('"type": "snapshot"') == 2)
    os.kill(description()["pids"]["n4"], signal.SIGKILL)
    gone = int(launched.says(r"absent from step (\d+)")[1])
    launched.stop()

    first, *middle, last = events.finish().lines()
    assert (first["type"], first["names"][0], last["type"], last["summary"]) == (
        "snapshot",
        "n0",
        "end",
        summary(),
    )
    assert [point["step"] for point in first["history"]] == list(range(first["last"]["step"] + 1))[-600:]
    assert [event["sequence"] for event in (first, *middle, last)] == list(
        range(first["sequence"], last["sequence"] + 1)
    )
    assert {"type": "node", "name": "n4", "state": "absent"}.items() <= next(
        e for e in middle if e["type"] == "node"
    ).items()
    step = middle[0]
    assert step["nodes"]["n0"]["mean"][0] == steps()[step["step"]]["n0"]["x"]
    assert [node["share"] for node in step["nodes"].values()] == [0.5, 0.5, 1, 0.5, 0.5]
    assert "gap" in [event["type"] for event in frozen.finish().lines()]
    assert "The run has ended" in plain.finish().out
    simulated(*LINE, "--steps", gone - 1, "--out", "one")
    assert steps()[: gone - 1] == steps("one")


@pytest.mark.long
def test_every_monitor_ends_quietly_on_sigterm(start):
    start("launch", *LINE, "--steps", 0, "--pace", 10).says("are up")
    for monitor in [
        start("monitor", *how) for how in ([], ["--json"], ["--tap=n0"], ["--web", "--web-port=0"])
    ]:
        monitor.until(lambda monitor=monitor: monitor.out or monitor.err)
        monitor.stop()


@pytest.mark.long
@pytest.mark.parametrize("method", ["primex-consensus", "primex-exact"])
def test_a_tap_prints_what_the_node_publishes(start, method):
    launched = start("launch", *LINE, "--method", method, "--steps", 0, "--pace", 30, "--out", "run")
    launched.until(description)
    assert "unknown node 'n9'" in run("monitor", "--tap", "n9", status=2).stderr
    tap, plain = start("monitor", "--tap", "n0", "--json"), start("monitor", "--tap", "n0")
    tap.until(lambda: len(tap.lines()) > 4 and "round 1" in plain.out)
    launched.stop()
    message = next(message for message in tap.finish().lines() if message["round"] == 1)
    result = primex.simulate("line5", rounds=2, method=method, steps=message["step"] + 1)
    seen = message["mean"][::2] if method == "primex-consensus" else message["readings"][0]["values"]
    assert (message["sender"], seen) == ("n0", pytest.approx(result.truth[-1, ::2], abs=50))
    simulated(*LINE, "--method", method, "--steps", summary()["steps"], "--out", "one")
    assert same_estimates("run", "one")


@pytest.mark.parametrize(("count", "shown"), [(40, 40), (400, 400), (5000, 640)])
def test_the_screen_fits_80_by_24(count, shown):
    names = ["[bold]x[/]", *(f"n{k}" for k in range(1, count))]
    figures = {
        "rmse": 5.0,
        "nees": 0.5,
        "centralized_rmse": 4.0,
        "transmission_rate": 0.8,
        "bytes_sent": 1500,
    }
    snapshot = {
        "plan": {"settings": {"method": "primex-consensus", "rounds": 7}},
        "names": names,
        "sensors": names[:3],
        "steps": 50,
        "agents": {name: {"state": "present"} for name in names},
        "history": [figures] * 200,
        "last": {
            "step": 9,
            "summary": figures,
            "nodes": {name: {"share": 1.0} for name in names[:5] + names[6:]},
            **figures,
        },
    }
    console = Console(file=io.StringIO(), width=200)
    console.print(screen(snapshot, 80, 23))
    lines = console.file.getvalue().splitlines()
    body = "".join(lines[5:-1])
    assert len(lines) <= 23
    assert max(map(len, lines)) <= 80
    assert (body.count("◆"), body.count("○"), body.count("×")) == (3, shown - 3, 1)
    assert ("[bold]x[/]" in body) == (count == 40)


def test_monitors_that_have_gone_leave_their_places_though_no_event_comes(monkeypatch):
    replies, clock = [], SimpleNamespace(monotonic=lambda: 0.0)
    monkeypatch.setattr("coordinator.monitors.time", clock)
    monitors = Monitors(SimpleNamespace(frame=type, send=lambda identity, kind: replies.append(kind)))
    monitors.snapshot = lambda: {"type": "snapshot"}
    for number in range(66):
        clock.monotonic = lambda number=number: 60.0 * (number == 65)
        monitors.watch(SimpleNamespace(identity=bytes([number]), holder=None), control.Watch(False))
    assert replies[-3:] == [control.Event, control.Refused, control.Event]
