import json
import os
import shutil
import signal
from pathlib import Path

import msgpack
import pytest
import zmq
from zmq.utils.monitor import recv_monitor_message

from tests.support.commands import invoke, run, simulated
from tests.support.folders import description, same_estimates, steps, summary, write

REFUSED = (
    zmq.EVENT_HANDSHAKE_FAILED_AUTH
    | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
    | zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL
)


def keys_in(name):
    return {
        holder: key.encode() for holder, key in json.loads(Path("keys", name).read_text())["keys"].items()
    }


def secret_of(holder):
    return keys_in(f"{holder.replace(':', '-')}.secret")[holder]


def approach(kind, address, server, secret, say=()):
    """Connect as a plain client. Returns the first frame received, or None if the handshake fails."""
    with (
        zmq.Context() as context,
        context.socket(kind) as client,
        client.get_monitor_socket(REFUSED | zmq.EVENT_DISCONNECTED) as events,
    ):
        client.linger = 0
        if secret:
            client.curve_serverkey = keys_in("public.json")[server]
            client.curve_secretkey, client.curve_publickey = secret, zmq.curve_public(secret)
        client.connect(address)
        if kind == zmq.SUB:
            client.subscribe(b"")
        else:
            client.send(msgpack.packb([1, "", -1, 0, *say]))
        ready = zmq.select([client, events], [], [], 30)[0]
        assert ready, "neither an answer nor a refusal"
        if client in ready:
            return client.recv()
        recv_monitor_message(events)
        return None


def test_keys_are_private_and_never_replaced():
    invoke("keys", "--topology", "line5")
    first = keys_in("public.json")
    assert len(set(first.values())) == 7
    assert {path.stat().st_mode & 0o077 for path in (Path("keys"), *Path("keys").iterdir())} == {0}
    invoke("keys", "--topology", "ring8")
    assert first.items() < keys_in("public.json").items()

    agent = ("agent", "--name", "n0", "--keys", "keys")
    Path("keys/node-n0.secret").chmod(0o644)
    assert "chmod 600" in run(*agent, status=2).stderr
    shutil.copy("keys/node-n1.secret", "keys/node-n0.secret")
    assert "does not match" in run(*agent, status=2).stderr
    write("keys/public.json", "[]")
    assert "not a primex key file" in run(*agent, status=2).stderr


def test_strangers_get_nothing_and_change_nothing(start):
    invoke("keys", "--topology", "line5")
    launched = start(
        "launch", "--topology", "line5", "--keys", "keys", "--steps", 0, "--pace", 20, "--out", "run"
    )
    bus = launched.until(description)["bus"]
    watch, hello = ("watch", False), ("hello", "n2", "tcp://127.0.0.1:9", 1)
    snapshot = msgpack.unpackb(approach(zmq.DEALER, bus, "coordinator", secret_of("monitor"), watch))[5]
    n0 = snapshot["agents"]["n0"]["address"]

    for secret in (None, zmq.curve_keypair()[1]):
        assert approach(zmq.DEALER, bus, "coordinator", secret, watch) is None
        assert approach(zmq.DEALER, bus, "coordinator", secret, hello) is None
        assert approach(zmq.SUB, n0, "node:n0", secret) is None
    for holder in ("monitor", "node:n3"):
        assert b"belongs to another name" in approach(
            zmq.DEALER, bus, "coordinator", secret_of(holder), hello
        )
    assert b"needs the monitor's key" in approach(zmq.DEALER, bus, "coordinator", secret_of("node:n3"), watch)
    # Only n0's neighbour and monitors may hear it.
    assert approach(zmq.SUB, n0, "node:n0", secret_of("node:n3")) is None
    for holder in ("monitor", "node:n1"):
        assert approach(zmq.SUB, n0, "node:n0", secret_of(holder)).startswith(b"d")
    assert "same --keys" in run("monitor", bus, "--wait", 1, status=1).stderr

    launched.stop()
    simulated("--topology", "line5", "--steps", summary()["steps"], "--out", "one")
    assert same_estimates("run", "one")


@pytest.mark.long
@pytest.mark.parametrize("arguments", [("--json",), ("--json", "--tap", "n1")])
def test_a_local_monitor_finds_the_keys_and_a_restarted_node_rejoins(start, arguments):

    invoke("keys", "--topology", "line5")
    launched = start(
        "launch", "--topology", "line5", "--keys", "keys", "--steps", 0, "--pace", 20, "--out", "run"
    )
    first = launched.until(description)
    monitor = start("monitor", *arguments)
    monitor.until(monitor.lines)
    os.kill(first["pids"]["n1"], signal.SIGKILL)
    start("agent", "--name", "n1", "--coordinator", first["bus"], "--keys", "keys")
    back = int(launched.says(r"'n1' is in the run from step (\d+)")[1])
    monitor.until(lambda: monitor.lines()[-1].get("step", 0) > back + 2)
    launched.stop()
    assert len(steps()[-1]) == 5
    assert "could not reach" not in launched.err
