"""A node's readings and estimates through a real broker."""

import gc
import itertools
import json
import ssl
import sys
import threading
import time
from pathlib import Path

import pytest

from agents.free.mqtt.connection import Publisher
from agents.free.mqtt.readings import Messages
from agents.free.mqtt.topic import read_topics
from primex.inputs.text.log_format import LogFormat
from primex.inputs.text.times import FirstDay
from tests.support.broker import PASSWORD, USER, Broker, free_ports, needs_mosquitto
from tests.support.commands import invoke, wait_until
from tests.support.folders import summary, write
from tests.support.free_nodes import FILES as NODE_FILES
from tests.support.free_nodes import by_time, level_steps, save_network
from tests.support.networks import POSITION, plan_of, saved, scenario
from tests.support.reading import FILES

# paho leaves some of its sockets to the garbage collector.
pytestmark = pytest.mark.filterwarnings("ignore:unclosed:ResourceWarning")


@pytest.fixture
def broker():
    broker = Broker()
    yield broker
    broker.close()
    wait_until(lambda: not any(thread.name.startswith("paho") for thread in threading.enumerate()))
    gc.collect()


def node():
    nodes = {"a": {"address": f"127.0.0.1:{free_ports(1)[0]}", "sensor": {"kind": "position", "sigma": 0.1}}}
    files = saved("one.toml", {"nodes": nodes}), saved("scenario.toml", scenario(q=100, period=0.2))
    return "node", "--name", "a", "--topology", files[0], "--scenario", files[1]


@needs_mosquitto
def test_a_node_outlasts_a_late_broker_bad_messages_and_a_restart(broker, start):
    url, heard = f"mqtts://{USER}@127.0.0.1:{broker.tls_port}", []
    access = "--mqtt-ca", "ca.pem", "--mqtt-password-file", write("password", PASSWORD + "\n")
    own = start(*node(), "--measurements", f"{url}/in", "--publish", f"{url}/out", *access, "--out", "run")
    own.until(lambda: "cannot be reached" in own.err and own.out)
    broker.start()
    client = broker.client("out", heard)

    def follows(x):
        count = len(heard)
        client.publish("in", json.dumps({"time": time.time(), "x": x, "y": 7}))
        wait_until(lambda: len(heard) > count)
        return abs(json.loads(heard[-1])["x"] - x) < 0.2

    own.until(lambda: "subscribed" in own.err)
    client.publish("in", b"\xff not JSON")
    client.publish("in", '{"time": 1700000000, "x": 99, "y": 99}', qos=1, retain=True).wait_for_publish(30)
    own.until(lambda: follows(5))
    before = len(heard) - 1
    broker.stop()
    printed = own.out.count("\n")
    own.until(lambda: "is lost" in own.err and own.out.count("\n") > printed + 2)
    broker.start()
    own.until(lambda: own.err.count("connected, and subscribed") == 2)
    own.until(lambda: follows(6))
    own.process.terminate()
    assert own.process.wait(30) == 0

    lines = own.out.splitlines()
    since = lines[lines.index(heard[before].decode()) :]
    wait_until(lambda: set(since) <= {each.decode() for each in heard})
    assert "broker" in {each["cause"] for each in summary()["warnings"] if each["withdrawn"]}
    ignored = summary()["ignored_readings"]
    assert (ignored["bad"], ignored["retained"]) == (1, 1)
    assert ignored["late"] >= 1
    assert "s3cret" not in own.err + "".join(file.read_text() for file in Path("run").iterdir())


@needs_mosquitto
def test_each_way_of_being_shut_out_is_named(broker, caplog, monkeypatch):
    broker.start()
    monkeypatch.setenv("PRIMEX_MQTT_PASSWORD", "wrong")

    def as_in_python_3_13(usual=ssl.create_default_context, **options):
        context = usual(**options)
        context.verify_flags |= ssl.VERIFY_X509_STRICT
        return context

    monkeypatch.setattr(ssl, "create_default_context", as_in_python_3_13)
    secure, plain, ca = f"127.0.0.1:{broker.tls_port}", f"127.0.0.1:{broker.port}", Path("ca.pem")
    for url, authority, message in [
        (f"mqtts://{USER}@{secure}/t", ca, "refuses the node (Not authorized)"),
        (f"mqtts://{USER}@{secure}/u", None, "certificate is not trusted"),
        (
            f"mqtts://{USER}@localhost:{broker.tls_port}/t",
            ca,
            "certificate is not trusted (Hostname mismatch",
        ),
        (f"mqtts://{USER}@{secure}/v", Path("broker.pem"), "Check that broker.pem has signed it"),
        (f"mqtt://{USER}@{secure}/t", None, "wants mqtt:// or mqtts://"),
        (f"mqtts://{USER}@{plain}/t", ca, "TLS could not be set up"),
    ]:
        publisher = Publisher(read_topics({"--publish": url}, authority, None)["--publish"])
        publisher.open()
        told = wait_until(lambda url=url: [text for text in caplog.messages if text.startswith(url)])
        publisher.close()
        assert message in told[0]


@needs_mosquitto
def test_publishing_waits_for_an_absent_broker_and_loses_nothing(broker, monkeypatch):
    monkeypatch.setenv("PRIMEX_MQTT_PASSWORD", PASSWORD)
    heard, given = [], []
    broker.start()
    broker.client("t", heard)
    publisher = Publisher(read_topics({"": f"mqtt://{USER}@127.0.0.1:{broker.port}/t"}, None, None)[""])
    sender = threading.Thread(
        target=lambda: [given.append(publisher.publish(str(k))) for k in range(99)], daemon=True
    )
    sender.start()
    wait_until(lambda: len(given) >= 20)
    sender.join(0.1)
    assert len(given) == 20
    publisher.open()
    wait_until(lambda: len(heard) == 99)
    publisher.close()
    assert list(map(int, heard)) == list(range(99))


def messages(is_shared=False):
    plan = plan_of({"links": [["a", "b"]], "nodes": {name: {"sensor": POSITION} for name in "ab"}})
    return Messages("a", plan, LogFormat(), FirstDay(), "mqtt://broker/in", is_shared)


DEVICES = [json.loads(line) for line in (FILES / "devices.jsonl").read_text().splitlines()]
RANGE = {"kind": "range", "sigma": 1}


@pytest.mark.parametrize(
    ("device", "sensor", "columns", "target", "values"),
    [
        (0, POSITION, "target=topic.2 x=position.x y=position.y", "0f07", [1.2, 3.4]),
        (
            1,
            POSITION,
            "time=timestamp target=tagId x_mm=data.coordinates.x y_mm=data.coordinates.y",
            "26895",
            [1.2, 3.4],
        ),
        (2, RANGE, "target=topic.2 sensor=topic.-1 range=distance", "phone", [3.42]),
        (3, POSITION, "time=tst target=topic.1 sigma=acc", "user1", [0, 0]),
        (4, POSITION, "target=tag.id", "A", [0, 0]),
    ],
)
def test_what_devices_send(device, sensor, columns, target, values):
    network = {"nodes": {"kitchen": {"position": [0, 0], "sensor": sensor}}}
    plan = plan_of(network, scenario(origin={"lat": 51.5001, "lon": -0.1001}))
    format = LogFormat(dict(pair.split("=") for pair in columns.split()))
    source = Messages("kitchen", plan, format, FirstDay(), "mqtt://broker/#", True)
    topic, payload = DEVICES[device]["topic"], DEVICES[device]["payload"]
    before = time.time_ns()
    for each in ({"_type": "status", "battery": 80}, payload):
        source.take(topic, json.dumps(each).encode(), False)
    after = time.time_ns()
    step = next(iter(source))
    (reading,) = step.readings["kitchen"]
    assert (reading.target, source.ignored) == (target, {"other records": 1})
    assert reading.values[:, 0] == pytest.approx(values, abs=1e-6)
    assert before < step.time < after if device in (0, 2) else step.time // 10**9 == 1713884000


def test_a_node_takes_its_own_difference_from_all_arrivals():
    nodes = {
        name: {"position": [k, 0], "sensor": RANGE | {"kind": "tdoa", "reference": "r"}}
        for k, name in enumerate("ab")
    }
    plan = plan_of({"links": [["a", "r"], ["b", "r"]], "nodes": nodes | {"r": {"position": [0, 9]}}})
    source = Messages("a", plan, LogFormat(signal_speed=10), FirstDay(), "mqtt://broker/in", False)
    for start, names in ((0, "ba"), (10, "rba"), (20, "ar")):
        rows = [{"sensor": name, "arrival": start + k / 10} for k, name in enumerate(names)]
        source.take("in", json.dumps(rows).encode(), False)
    assert xs(source, 2) == pytest.approx([2, -1])
    assert source.ignored == {"unpaired": 1}


def xs(source, count):
    return [step.readings["a"][0].values[0, 0] for step in itertools.islice(source, count)]


@pytest.mark.parametrize(
    "bad",
    [
        *(b"", b"\xff\xfe\xfd", b"12.5", b"[]", b"{}", b"[" * 9999, b"time,x,y", b" " * 70_000 + b"{}"),
        b'{"time": "noon", "x": 1, "y": 2}',
        b'{"time": 1, "x": "far", "y": 2}',
        b'{"time": 1, "x": {"a": 1}, "y": 2}',
        b'{"time": 1, "x": 1e999, "y": 2}',
        b'{"time": 1, "sensor": "z", "x": 1, "y": 2}',
        b'{"time": 1, "x": 1, "y": 2, "sensor (a)": "a", "sensor (b)": "b"}',
        b'{"time": 1, "node": "b", "x": 1, "y": 2, "cov_x_x": 1}',
    ],
    ids=lambda bad: repr(bad[:40]),
)
def test_a_bad_message_is_counted_and_harms_no_other(bad):
    source = messages()
    for payload in (bad, b'{\n "time": 1,\n "x": 3, "y": 0}', bad, b'[{"time": 2, "x": 4, "y": 0}]'):
        source.take("in", payload, False)
    assert xs(source, 2) == [3, 4]
    assert source.ignored == {"bad": 2}


def test_a_shared_topic_needs_names_and_a_flood_is_bounded():
    source = messages(is_shared=True)
    for k in range(1200):
        name = [{}, {"sensor": "b"}, {"sensor": "a"}][k % 3]
        source.take("in", json.dumps({"time": k, "x": k, "y": 0, **name}).encode(), False)
    assert xs(source, 2) == [2, 5]
    assert source.ignored == {"overflow": 200, "bad": 2, "other sensors": 2}


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--publish mqtts://me:s3cret@127.0.0.1/t", "holds a password"),
        ("--measurements=mqtt://me:s3cret/#@127.0.0.1/t --measurements -", "holds a password"),
        ("--publish mqtt://127.0.0.1/t?password=s3cret", "holds a password"),
        ("--measurements tcp://me:s3cret@127.0.0.1/t", "not a topic's URL"),
        ("--publish mqtt://127.0.0.1", "not a topic's URL"),
        ("--publish mqtt://127.0.0.1/t/+", "Name one topic"),
        ("--measurements mqtt://127.0.0.1/t#", "a # the last"),
        ("--publish mqtt://127.0.0.1/t --mqtt-ca one.toml", "no URL uses TLS"),
        ("--publish mqtts://127.0.0.1/t --mqtt-ca one.toml", "holds no certificate"),
        ("--publish mqtts://me@127.0.0.1/t --mqtt-password-file one.toml", "on one line"),
        ("--mqtt-password-file one.toml", "no URL names a user"),
    ],
)
def test_bad_options_are_refused_and_no_password_is_shown(words, message, monkeypatch):
    monkeypatch.setattr("signal.signal", lambda *_: None)
    said = invoke(*node(), *words.split(), status=2).stderr
    assert message in said
    assert "s3cret" not in said


def test_the_missing_extra_is_named(monkeypatch):
    monkeypatch.setattr("signal.signal", lambda *_: None)
    monkeypatch.setitem(sys.modules, "paho.mqtt.client", None)
    monkeypatch.delitem(sys.modules, "agents.free.mqtt.connection")
    assert ".[mqtt]" in invoke(*node(), "--publish", "mqtt://127.0.0.1/t", status=2).stderr


@needs_mosquitto
def test_under_a_scope_the_broker_gets_each_track_once(broker, start):
    heard = []
    broker.start()
    broker.client("tracks", heard)
    sensor = {"sensor": {"kind": "position", "sigma": 0.5}}
    save_network({"a": sensor, "b": sensor, "r": {}}, period=0.3)
    options = "--simulate", "--scope=2", f"--publish=mqtt://{USER}@127.0.0.1:{broker.port}/tracks"
    password = "--mqtt-password-file", write("password", PASSWORD)
    nodes = [start("node", f"--name={name}", *NODE_FILES, *options, *password) for name in "abr"]
    steps = nodes[0].until(lambda: level_steps(nodes, metres=0.1)[3:])
    moment = steps[0]["time"]
    wait_until(lambda: any(json.loads(each)["time"] > moment for each in heard))
    assert [own["node"] for own in map(json.loads, heard) if own["time"] == moment] == ["a"]
    assert [by_time(node)[moment]["lead"] for node in nodes] == [True, False, False]
