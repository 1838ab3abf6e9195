"""ZeroMQ sockets, set up the same way in every process."""

import contextlib
import socket
import sys
from collections.abc import Iterable
from typing import Any

import zmq
from zmq.utils import z85

from primex.bus import control
from primex.bus.addresses import Address
from primex.bus.keys import Keys
from primex.errors import InputError

Socket = zmq.Socket[bytes]


class Sockets:
    """One process's sockets. With keys, all use CurveZMQ, and listeners admit only `allow`ed holders."""

    def __init__(self, keys: Keys | None) -> None:
        self.keys = keys
        self._context: zmq.Context[Socket] = zmq.Context()
        self._context.set(zmq.MAX_SOCKETS, 64)
        self._allowed: dict[bytes, str] = {}
        self.authenticator: Socket | None = None
        """Receives a request for each connection. Poll it, and call `authenticate` when it is ready."""
        if keys:
            self.authenticator = self._context.socket(zmq.REP)
            self.authenticator.bind("inproc://zeromq.zap.01")

    def open(self, kind: int, **options: Any) -> Socket:
        sock = self._context.socket(kind)
        # ZeroMQ's own heartbeats can abort a SUB with a full queue, so dead peers are left to TCP.
        defaults = {"linger": 0, "maxmsgsize": control.LIMIT, "connect_timeout": 1000, "tcp_keepalive": 1}
        for name, value in (
            defaults | {"tcp_keepalive_idle": 10, "tcp_keepalive_intvl": 5} | options
        ).items():
            setattr(sock, name, value)
        return sock

    def listen(self, sock: Socket, address: Address) -> Address:
        """Bind, and return the address with its real port."""
        if self.keys:
            sock.curve_server, sock.curve_secretkey, sock.zap_domain = True, self.keys.secret, b"primex"
        try:
            sock.backlog = 4096
            sock.bind(f"tcp://{socket.gethostbyname(address.host)}:{address.port or '*'}")
        except (zmq.ZMQError, OSError) as error:
            raise InputError(
                f"--bind: cannot listen on {address}: {error.strerror}. "
                "Choose a free port on an address of this machine."
            ) from None
        return Address(address.host, int(sock.getsockopt_string(zmq.LAST_ENDPOINT).rpartition(":")[2]))

    def connect(self, sock: Socket, address: Address, holder: str) -> None:
        """Connect to a listener, which must prove that it has this holder's key."""
        if self.keys:
            if holder not in self.keys.public:
                raise InputError(f"--keys: no public key for {holder!r}. Copy the current public.json here.")
            sock.curve_serverkey = self.keys.public[holder]
            sock.curve_publickey, sock.curve_secretkey = self.keys.public[self.keys.holder], self.keys.secret
        sock.connect(str(address))

    def allow(self, holders: Iterable[str]) -> None:
        if self.keys:
            public = self.keys.public
            self._allowed |= {z85.decode(public[holder]): holder for holder in holders if holder in public}

    def authenticate(self) -> None:
        """Admit or refuse each waiting connection (the ZAP protocol, ZeroMQ RFC 27)."""
        while self.authenticator and self.authenticator.poll(0):
            request = self.authenticator.recv_multipart()
            holder = self._allowed.get(request[-1]) if request[5] == b"CURVE" else None
            verdict = [b"200", b"OK", holder.encode()] if holder else [b"400", b"key not listed", b""]
            self.authenticator.send_multipart([*request[:2], *verdict, b""])

    def poller(self, *readable: Socket) -> zmq.Poller:
        poller = zmq.Poller()
        for sock in (*readable, *filter(None, [self.authenticator])):
            poller.register(sock, zmq.POLLIN)
        return poller

    def close(self) -> None:
        self._context.destroy()


def raise_descriptor_limit() -> None:
    """At the limit (256 on macOS) a listener stops accepting, and reports no error."""
    if sys.platform != "win32":
        import resource

        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        for wanted in (10_240, 65_536):
            if soft < wanted:
                with contextlib.suppress(ValueError, OSError):
                    resource.setrlimit(
                        resource.RLIMIT_NOFILE, (wanted if hard < 0 else min(wanted, hard), hard)
                    )
