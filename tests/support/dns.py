"""A name server for a test's own network. It is slow to fail, as one with no way out is."""

import json
import socket
import sys
import threading
from pathlib import Path

SECONDS_TO_FAIL = 4


class NameServer:
    """Runs on one host of a `Lan`, and knows no name at first."""

    def __init__(self, lan, host, start):
        self._lan, self._zone = lan, {}
        Path("resolv.conf").write_text(f"nameserver {lan.addresses[host]}\n")
        Path("nsswitch.conf").write_text("hosts: files dns\n")
        self.point()
        self.process = start(__file__, lan.addresses[host], program=[*lan.on(host), sys.executable, "-P"])
        self.process.says("listening")

    def point(self, **hosts):
        """Let NAME.test mean that host, or nothing for None."""
        self._zone |= {f"{name}.test": self._lan.addresses.get(host) for name, host in hosts.items()}
        Path("zone.new").write_text(json.dumps(self._zone))
        Path("zone.new").replace("zone.json")

    def on(self, host):
        """Like `Lan.on`, for a command that asks this server."""
        script = 'for f in resolv.conf nsswitch.conf; do mount --bind $f /etc/$f; done; exec "$@"'
        return [*self._lan.on(host), "sh", "-ec", script, "sh"]


def serve(address):
    """Answers questions for an IPv4 address, in the format of RFC 1035."""
    server = socket.socket(type=socket.SOCK_DGRAM)
    server.bind((address, 53))
    print("listening", file=sys.stderr)
    while True:
        query, client = server.recvfrom(512)
        labels, at = [], 12
        while length := query[at]:
            labels.append(query[at + 1 : at + 1 + length].decode())
            at += 1 + length
        name, question = ".".join(labels), query[12 : at + 5]
        if found := json.loads(Path("zone.json").read_text()).get(name):
            record = bytes.fromhex("c00c 0001 0001 00000000 0004") + socket.inet_aton(found)
            server.sendto(query[:2] + bytes.fromhex("8180 0001 0001 0000 0000") + question + record, client)
        else:
            print("unknown", name, file=sys.stderr)
            reply = query[:2] + bytes.fromhex("8183 0001 0000 0000 0000") + question
            threading.Timer(SECONDS_TO_FAIL, server.sendto, (reply, client)).start()


if __name__ == "__main__":
    serve(sys.argv[1])
