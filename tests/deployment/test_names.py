import contextlib
import socket
from pathlib import Path
from unittest.mock import Mock

import pytest
import zmq

from primex.bus.addresses import Address
from primex.bus.client import ControlClient
from primex.bus.keys import Keys, make_keys
from primex.bus.sockets import Sockets
from tests.support.commands import PRIMEX, invoke, wait_until
from tests.support.dns import NameServer
from tests.support.folders import steps, summary
from tests.support.lan import Lan, needs_namespaces
from tests.support.networks import POSITION, saved


@pytest.mark.long
@needs_namespaces
def test_names_are_followed_and_a_slow_failure_holds_nobody_up(start, tmp_path):
    """As under Compose: a name appears with its container, goes with it, and returns at another address."""
    saved("t.toml", {"links": [["a", "b"]], "nodes": {"a": {}, "b": {"sensor": POSITION}}})
    invoke("keys", "--topology", "t.toml")
    with Lan(["base", "west", "east", "spare"], tmp_path) as lan:
        dns = NameServer(lan, "base", start)

        def on(host, *arguments):
            return start(*arguments, "--keys=keys", program=[*dns.on(host), *PRIMEX])

        def agent(name, host):
            dns.point(**{name: host})
            where = ("--bind=0.0.0.0:5751", f"--advertise={name}.test")
            return on(host, "agent", f"--name={name}", "--coordinator=hub.test", *where)

        def a_has_heard_b_since(step):
            return any(nodes.get("b") == nodes.get("a") for nodes in steps()[step:-1])

        options = ("--topology=t.toml", "--steps=0", "--pace=20", "--out=run", "--bind=0.0.0.0")
        coordinator = on("base", "coordinator", *options)
        misspelt = on("base", "monitor", "hbu.test", "--wait=1")
        agent("a", "west")
        dns.process.says("unknown hub.test")
        dns.point(hub="base")
        b = agent("b", "east")
        tap = on("base", "monitor", "hub.test", "--tap=b", "--json", "--wait=60")
        tap.until(tap.lines)
        coordinator.until(lambda: a_has_heard_b_since(0))

        dns.point(b=None)
        b.process.kill()
        dns.process.says("unknown b.test")
        agent("b", "spare")
        back = int(coordinator.says(r"'b' is in the run from step (\d+)")[1])
        coordinator.until(lambda: a_has_heard_b_since(back))
        tap.until(lambda: tap.lines()[-1]["step"] >= back)
        coordinator.stop()
        assert "no address was found for the name 'hbu.test'" in misspelt.finish(1).err
    assert list(summary()["absent"]) == ["b"]


def test_two_names_can_exchange_addresses(monkeypatch):
    zone = {b"a.test": "127.0.0.2", b"b.test": "127.0.0.3"}
    monkeypatch.setattr(socket, "getaddrinfo", lambda name, *rest: [(0, 0, 0, "", (zone[name], 0))])
    with contextlib.closing(Sockets(None)) as sockets:
        subscriber, publishers, port = sockets.open(zmq.SUB), {}, 0
        subscriber.subscribe(b"")
        poller = sockets.poller(subscriber)
        for host in zone.values():
            publishers[host] = sockets.open(zmq.PUB)
            port = sockets.listen(publishers[host], Address(host, port)).port

        def hears(host, text):
            publishers[host].send(text)
            return subscriber in sockets.poll(poller, 20) and subscriber.recv() == text

        a, b = (sockets.connect(subscriber, Address(name, port), "") for name in ("a.test", "b.test"))
        wait_until(lambda: hears("127.0.0.2", b"first"))
        wait_until(lambda: hears("127.0.0.3", b"second"))
        zone |= {b"a.test": "127.0.0.3", b"b.test": "127.0.0.2"}
        wait_until(lambda: sockets.poll(poller, 20) and (a.host, b.host) == ("127.0.0.3", "127.0.0.2"))
        wait_until(lambda: hears("127.0.0.3", b"third"))
        sockets.disconnect(a)
        wait_until(lambda: hears("127.0.0.2", b"fourth"))


def test_a_peer_that_comes_before_the_welcome_is_not_refused(monkeypatch):
    """As the neighbours of a node that restarts on a fixed port do."""
    monkeypatch.setattr(socket, "getaddrinfo", Mock(side_effect=socket.gaierror))
    make_keys(Path("keys"), ["a", "b"])
    with (
        contextlib.closing(Sockets(Keys.load(Path("keys"), "node:a"))) as early,
        contextlib.closing(Sockets(Keys.load(Path("keys"), "node:b"))) as joining,
    ):
        publisher, subscriber = joining.open(zmq.XPUB), early.open(zmq.SUB)
        subscriber.subscribe(b"")
        early.connect(subscriber, joining.listen(publisher, Address("127.0.0.1", 0)), "node:b")
        poller = joining.poller(publisher)
        assert poller.poll(30_000)  # The request for admission is there.
        ControlClient(joining, Address("hub.test", 5750), 20).receive()
        joining.allow(["node:a"])
        wait_until(lambda: publisher in joining.poll(poller, 20), 10)
