"""A real Mosquitto on loopback: a TLS port and a plain one, both behind a password."""

import getpass
import os
import shutil
import socket
import subprocess
from pathlib import Path

import pytest
from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion

from tests.support.commands import wait_until

USER, PASSWORD = "field", "s3cret: päss"
MOSQUITTO = shutil.which("mosquitto", path=f"{os.environ['PATH']}{os.pathsep}/usr/sbin")
needs_mosquitto = pytest.mark.skipif(
    not (MOSQUITTO and shutil.which("openssl")), reason="needs the programs mosquitto and openssl"
)


def free_ports(count):
    sockets = [socket.create_server(("127.0.0.1", 0)) for _ in range(count)]
    ports = [each.getsockname()[1] for each in sockets]
    for each in sockets:
        each.close()
    return ports


class Broker:
    """It keeps its files in the current folder, and its sessions over a restart."""

    def __init__(self):
        self.tls_port, self.port = free_ports(2)
        self._process, self._clients = None, []
        # As in Mosquitto's manual, which gives the authority no key usage.
        key = "-newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes"
        Path("names.cnf").write_text("subjectAltName=IP:127.0.0.1")
        recipe = [
            f"openssl req -x509 {key} -days 1 -extensions v3_ca -subj /CN=ca -keyout ca.key -out ca.pem",
            f"openssl req {key} -subj /CN=test -keyout broker.key -out broker.csr",
            "openssl x509 -req -in broker.csr -CA ca.pem -CAkey ca.key -extfile names.cnf -out broker.pem",
        ]
        for command in (*map(str.split, recipe), ["mosquitto_passwd", "-b", "-c", "users", USER, PASSWORD]):
            subprocess.run(command, check=True, capture_output=True)
        Path("broker.conf").write_text(
            f"user {getpass.getuser()}\npassword_file users\npersistence true\n"
            f"listener {self.port} 127.0.0.1\n"
            f"listener {self.tls_port} 127.0.0.1\ncertfile broker.pem\nkeyfile broker.key\n"
        )

    def start(self):
        self._process = subprocess.Popen([MOSQUITTO, "-c", "broker.conf"], stderr=subprocess.DEVNULL)
        wait_until(self._listens)

    def stop(self):
        if self._process:
            self._process.terminate()
            self._process.wait(30)

    def close(self):
        for client in self._clients:
            client.disconnect()
            client.loop_stop()
        self._clients.clear()
        self.stop()

    def client(self, topic, heard):
        """One that adds the topic's payloads to `heard`, and misses none over a restart."""
        client, granted = Client(CallbackAPIVersion.VERSION2, "test", clean_session=False), []
        client.username_pw_set(USER, PASSWORD)
        client.on_message = lambda client, _, message: heard.append(message.payload)
        client.on_subscribe = lambda *_: granted.append(True)
        client.reconnect_delay_set(0.1, 0.1)
        client.connect("127.0.0.1", self.port)
        client.subscribe(topic, 1)
        client.loop_start()
        self._clients.append(client)
        wait_until(lambda: granted)
        return client

    def _listens(self):
        assert self._process.poll() is None
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self.tls_port)) == 0
