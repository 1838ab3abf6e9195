"""A node that nobody watches: its storage, its alerts, its metrics and its service."""

import configparser
import errno
import json
import os
import re
import shlex
import shutil
import signal
import subprocess
import sys
import urllib.error
import urllib.request
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import yaml
from prometheus_client.parser import text_string_to_metric_families

from agents.free.sinks import StandardOutput
from agents.free.vitals import Punctuality, SensorClock, SensorSilence
from primex.alerts import Alerts
from primex.bus import free
from primex.bus.peers import Peers
from primex.drivers.network import States
from primex.fusion.tick import Tick
from primex.inputs.steps import Step
from primex.runs.job import Job
from primex.runs.outcome import Outcome
from primex.runs.store.geojson import as_geojson
from primex.runs.store.parts import Parts
from primex.runs.store.stored import read_run
from tests.agents.test_node import SENSOR, repeating, say
from tests.support.commands import ROOT, invoke
from tests.support.folders import rows, summary, write
from tests.support.free_nodes import FILES, save_network
from tests.support.networks import lone, plan_of, scenario

UNIT = ROOT / "deploy" / "primex-node@.service"
PLAN = plan_of({"nodes": {"a": SENSOR}}, scenario(origin={"lat": 60, "lon": 5}), free_running=True)


def causes(alerts):
    return [alert.cause for alert in alerts.in_force]


def opened(alerts=None, **options):
    job = Job(PLAN, SimpleNamespace(named=False), None, measurements=("-",))
    parts = Parts(Path("out"), job, "a", alerts or Alerts(), **options)
    parts.start("")
    return parts


def record(parts, steps, is_fix=lambda step: True):
    for step in steps:
        states = States([0], None, [0], labels=[""], fixes=[is_fix(step)])
        mean = np.full((1, 4, 1), step / 7)
        tick = Tick(step, step * 10**9, 0)
        parts.record(Outcome(tick, Step(tick.time, {}), [], states, mean, np.eye(4)[None] / 3, False))


def stored_steps():
    """As `plot` reads them, from the oldest part on."""
    earlier = sorted(Path("out").glob("previous-*"), key=lambda path: int(path.name[9:]))
    return [time // 10**9 for folder in (*earlier, Path("out")) for time in read_run(folder).times.tolist()]


SUMMARY = dict.fromkeys(("method", "steps", "transmissions", "bytes_sent"), 0)


def test_the_folder_keeps_within_its_size_over_restarts_and_spares_the_users_files():
    for life in range(3):
        parts = opened(most_bytes=300_000)
        for start in range(life * 1000, life * 1000 + 1000, 50):
            record(parts, range(start, start + 50))
            assert sum(file.stat().st_size for file in Path("out").rglob("*")) <= 300_000
        parts.finish(SUMMARY)
    kept = stored_steps()
    assert kept == list(range(kept[0], 3000))
    assert 500 < len(kept) < 2000
    oldest = min(Path("out").glob("previous-*"), key=lambda path: int(path.name[9:]))
    edited = write(oldest / "estimates.csv", "time,node,mine\n")
    parts = opened(most_bytes=200_000)
    record(parts, range(3000, 4000))
    parts.finish(SUMMARY)
    assert edited.read_text() == "time,node,mine\n"


def test_a_full_disk_costs_only_the_steps_meanwhile(monkeypatch, caplog):
    def full(*_, **__):
        raise OSError(errno.ENOSPC, "No space left on device")

    parts = opened(alerts := Alerts())
    record(parts, range(5))
    with monkeypatch.context() as patch:
        for owner, name in ((os, "write"), (Path, "mkdir")):
            patch.setattr(owner, name, full)
        record(parts, range(5, 9))
        assert causes(alerts) == ["storage"]
        write("out/run.json", "")
        parts = opened(alerts)  # A restart, after a power cut.
        record(parts, range(9, 13))
    record(parts, range(13, 20))
    parts.finish(SUMMARY)
    assert (stored_steps(), causes(alerts)) == ([*range(5), *range(13, 20)], [])
    assert caplog.text.count("No space left on device") == 1


def test_a_folder_that_is_emptied_is_begun_again():
    record(parts := opened(), range(3))
    shutil.rmtree("out")
    record(parts, range(3, 6))
    parts.finish(SUMMARY)
    assert stored_steps() == [3, 4, 5]


@pytest.mark.parametrize("content", [b"", bytes(900)])
def test_a_power_cut_loses_nothing_that_was_stored(content):
    record(parts := opened(), range(5))
    parts.finish(SUMMARY)
    for name in ("run.json", "summary.json", "measurements.csv"):
        write(f"out/{name}", content)
    shutil.copytree("out", "copy")
    record(parts := opened(), range(5, 9))
    parts.finish(SUMMARY)
    assert stored_steps() == list(range(9))
    invoke("simulate", "--topology=line5", "--steps=1", "--out=copy", "--force")
    assert len(rows("copy/previous-1/estimates.csv")) == 5


def test_geojson_draws_only_fixes():
    record(parts := opened(), range(9), lambda step: step in (2, 3, 4, 7))
    parts.finish(SUMMARY)
    track = json.loads(as_geojson(read_run(Path("out"))))["features"][0]
    assert [len(line) for line in track["geometry"]["coordinates"]] == [3, 2]
    assert (track["properties"]["start"], track["properties"]["end"]) == (2, 7)


def test_standard_output_on_a_full_disk(monkeypatch):
    output = StandardOutput(alerts := Alerts())
    for path, expected in (("/dev/full", ["storage"]), (write("lines", ""), [])):
        with Path(path).open("w") as file:
            monkeypatch.setattr(sys, "stdout", file)
            output.write_line("{}")
        assert causes(alerts) == expected
    assert Path("lines").read_text() == "{}\n"


def test_silence_is_told_each_time_and_a_slow_sensors_habit_is_learnt():
    def alarms(pauses):
        silence = SensorSilence(plan_of(lone()).sensors["a"], 0.2, alerts := Alerts())
        told = []
        for count, pause in enumerate(pauses):
            for _ in range(pause):
                silence.note(count, False)
            told.append(bool(alerts.in_force))
        return told

    assert alarms([1, 1, 60, 1, 40, 1]) == [False, False, True, False, False, False]
    assert alarms([300] * 5 + [1000]) == [True, True, False, False, False, True]


def test_a_clock_is_blamed_each_time_but_not_for_a_backlog(monkeypatch):
    now = [0.0]
    monkeypatch.setattr(
        "agents.free.vitals.time", SimpleNamespace(monotonic=lambda: now[0], thread_time=float)
    )
    punctuality = Punctuality("a", 0.2, alerts := Alerts())
    clock = SensorClock("a", alerts, punctuality)
    waited = [0.0]

    def after(readings, ahead, idle=1.0, lateness=0.0):
        for _ in range(readings):
            now[0] += 0.2
            waited[0] += 0.2 * idle
            punctuality.note(lateness, 0)
            clock.note(ahead, abs(ahead) > 0.8, waited[0])
        return causes(alerts)

    assert [after(1, -3600), after(30, 0)] == [[], []]
    assert [after(30, each) for each in (-5, 0, 7, 0)] == [["clock"], [], ["clock"], []]
    assert [after(30, -5, idle=0), after(30, 0)] == [["cpu"], []]
    assert [after(30, -5, lateness=0.9), after(30, 0)] == [["cpu", "cpu"], []]


def test_a_neighbours_clock_is_blamed_each_time_but_not_by_a_node_that_is_held_up(monkeypatch):
    monkeypatch.setattr("primex.bus.peers._CLOCK_SECONDS", 0)
    socket = SimpleNamespace(subscribe=lambda topic: None)
    peers = Peers(SimpleNamespace(open=lambda *_, **__: socket, connect=lambda *_: None), [])
    peers.follow({"b": None})

    def after(seconds, is_held_up=False):
        for _ in range(2):
            peers.compare_clocks(free.Beacon("b", seconds * 10**9, []), 0, 0.2, is_held_up)
        return causes(peers.alerts)

    assert [after(-5), after(0), after(5), after(0), after(-5, True)] == [["clock"], [], ["clock"], [], []]


def fetch(url):
    try:
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url, timeout=30) as answer:
            return answer.status, answer.read().decode()
    except urllib.error.HTTPError as error:
        with error:
            return error.code, error.read().decode()


def test_a_silent_sensor_shows_at_the_node_in_its_metrics_and_in_the_monitor(start):
    save_network({"a": SENSOR})
    impatient = write("soon.py", "import agents.free.vitals\nagents.free.vitals._SHORTEST_SILENCE = 1")
    node = start(
        "node", "--name=a", *FILES, "--metrics=0", "--out=run", f"--plugin={impatient}", stdin=subprocess.PIPE
    )
    monitor = start("monitor", FILES[0], "--wait=60")
    url = node.says(r"at (http://127.0.0.1:\d+)/metrics")[1]
    monitor.says("warning: At node 'a': Sensor 'a' has been silent")
    assert node.until(lambda: "has been silent" in fetch(f"{url}/health")[1])
    assert fetch(f"{url}/health")[0] == 503
    assert not node.lines()[-1]["fix"]
    say(node, "boot")
    with repeating(lambda: say(node, '{"x": 1, "y": 2}')):
        monitor.says("note: This no longer holds: At node 'a': Sensor 'a'")
        node.until(lambda: fetch(f"{url}/health") == (200, "ok\n") and node.lines()[-1]["fix"])
        families = text_string_to_metric_families(fetch(f"{url}/metrics")[1])
        node.process.send_signal(signal.SIGHUP)
        node.finish()
    values = {(each.name, each.labels.get("fate")): each.value for own in families for each in own.samples}
    assert (values["primex_readings_total", "bad"], values["primex_tracks", None]) == (1, 1)
    assert values["primex_readings_total", "used"] > 0
    assert values["primex_last_reading_age_seconds", None] < 5
    rules = yaml.safe_load((ROOT / "deploy" / "alerts.yml").read_text())["groups"][0]["rules"]
    used = {name for rule in rules for name in re.findall(r"(?:primex|process)_\w+", rule["expr"])}
    assert used - {name for name, *_ in values} == {"primex_neighbour_heard"}  # This node has no neighbour.
    assert any(each["cause"] == "silent" for each in summary()["warnings"])
    assert all(
        re.match(r"20\d\d-\d\d-\d\dT[\d:.]+Z (note|warning): ", line) for line in node.err.splitlines()
    )


def test_the_units_command_ends_with_its_sensor_and_restarts_without_loss(start):
    unit = configparser.ConfigParser(strict=False, interpolation=None)
    unit.read_string(UNIT.read_text().replace("\\\n", " "))
    command = shlex.split(unit["Service"]["ExecStart"].replace("$$", "$"))
    save_network({"a": SENSOR})
    Path("t.toml").rename("topology.toml")
    Path("s.toml").rename("scenario.toml")
    environment = {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}", "PRIMEX_NAME": "a"}
    for x in (1, 2):
        own = {
            "STATE_DIRECTORY": "state",
            "SENSOR": f"echo x,y; echo {x},0",
            "OPTIONS": "--method primex-exact",
        }
        assert "has ended" in start(program=command, env=environment | own).finish(1).err
    assert [summary(folder)["method"] for folder in ("state/previous-1", "state")] == ["primex-exact"] * 2


@pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="needs systemd-analyze")
def test_systemd_accepts_the_unit():
    instance = shutil.copy(UNIT, Path.cwd() / "primex-node@a.service")
    done = subprocess.run(["systemd-analyze", "verify", instance], capture_output=True, text=True)
    assert (done.returncode, [line for line in done.stderr.splitlines() if "primex" in line]) == (0, [])
