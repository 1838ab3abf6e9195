"""ZeroMQ sockets, set up the same way in every process."""

import contextlib
import socket
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import zmq
from zmq.utils import z85

from primex.bus import control
from primex.bus.addresses import Address
from primex.bus.keys import Keys
from primex.bus.resolver import Resolver
from primex.bus.shortcuts import Shortcuts
from primex.errors import InputError

Socket = zmq.Socket[bytes]


@dataclass(eq=False)
class Connection:
    socket: Socket
    address: Address
    holder: str
    host: str | None = None
    """The numeric address in use. None while the name has none."""
    endpoint: str = ""
    """What ZeroMQ was told to connect to."""


class Sockets:
    """One process's sockets. With keys, all use CurveZMQ, and listeners admit only `allow`ed holders."""

    def __init__(self, keys: Keys | None, shortcuts: Shortcuts | None = None) -> None:
        self.keys = keys
        self._shortcuts = shortcuts
        self._context: zmq.Context[Socket] = zmq.Context()
        self._context.set(zmq.MAX_SOCKETS, 64)
        self._allowed: dict[bytes, str] = {}
        self.resolver = Resolver()
        self._resolved: dict[str, str] = {}
        self._named: set[Connection] = set()
        self._endpoints: dict[tuple[Socket, Address], Connection] = {}
        self._authenticator: Socket | None = None
        if keys:
            self._authenticator = self._context.socket(zmq.REP)
            self._authenticator.bind("inproc://zeromq.zap.01")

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
            sock.curve_server = True
            sock.curve_secretkey = self.keys.secret
            sock.zap_domain = b"primex"
        try:
            sock.backlog = 4096
            sock.bind(f"tcp://{socket.gethostbyname(address.host)}:{address.port or '*'}")
        except (zmq.ZMQError, OSError, UnicodeError) as error:
            raise InputError(
                f"--bind: cannot listen on {address}: {getattr(error, 'strerror', 'not a host name')}. "
                "Choose a free port on an address of this machine."
            ) from None
        bound = Address(address.host, int(sock.getsockopt_string(zmq.LAST_ENDPOINT).rpartition(":")[2]))
        if self._shortcuts:
            with contextlib.suppress(zmq.ZMQError):  # Where a sandbox forbids it, peers use TCP.
                sock.bind(self._shortcuts.endpoint(bound))
        return bound

    def connect(self, sock: Socket, address: Address, holder: str) -> Connection:
        """Connect to a listener, which must prove that it has this holder's key.

        A name is followed for as long as the connection lasts, provided that `poll` is called.
        """
        if self.keys and holder not in self.keys.public:
            raise InputError(f"--keys: no public key for {holder!r}. Copy the current public.json here.")
        connection = Connection(sock, address, holder)
        if address.is_numeric:
            self._move(connection, address.host)
        else:
            self._named.add(connection)
            self.resolver.follow(address.host)
            # The last answer serves until the next, unless that address has passed to another peer.
            host = self._resolved.get(address.host)
            if host and (sock, Address(host, address.port)) not in self._endpoints:
                self._move(connection, host)
        return connection

    def disconnect(self, connection: Connection) -> None:
        self._move(connection, None)
        self._named.discard(connection)

    def close_socket(self, sock: Socket) -> None:
        for connection in (*self._named, *self._endpoints.values()):
            if connection.socket is sock:
                self.disconnect(connection)
        sock.close()

    def allow(self, holders: Iterable[str]) -> None:
        if self.keys:
            public = self.keys.public
            self._allowed |= {z85.decode(public[holder]): holder for holder in holders if holder in public}

    def authenticate(self) -> None:
        """Admit or refuse each waiting connection (the ZAP protocol, ZeroMQ RFC 27)."""
        while self._authenticator and self._authenticator.poll(0):
            request = self._authenticator.recv_multipart()
            holder = self._allowed.get(request[-1]) if request[5] == b"CURVE" else None
            verdict = [b"200", b"OK", holder.encode()] if holder else [b"400", b"key not listed", b""]
            self._authenticator.send_multipart([*request[:2], *verdict, b""])

    def poller(self, *readable: Socket | int, admit: bool = True) -> zmq.Poller:
        """Without `admit`, new connections are kept waiting. ZeroMQ never retries one that was refused."""
        poller = zmq.Poller()
        for sock in (*readable, self.resolver.descriptor):
            poller.register(sock, zmq.POLLIN)
        if admit and self._authenticator:
            poller.register(self._authenticator, zmq.POLLIN)
        return poller

    def poll(self, poller: zmq.Poller, milliseconds: int) -> dict[Any, int]:
        """The sockets that are ready. This also admits connections and follows names, and then ends early."""
        ready = dict(poller.poll(milliseconds))
        if self._authenticator in ready:
            self.authenticate()
        if self.resolver.descriptor in ready:
            self._follow_names()
        return ready

    def close(self) -> None:
        self.resolver.close()
        self._context.destroy()

    def _follow_names(self) -> None:
        answers = dict(self.resolver.answers())
        self._resolved |= {name: hosts[0] for name, hosts in answers.items()}
        for connection in self._named:
            if (hosts := answers.get(connection.address.host)) and connection.host not in hosts:
                self._move(connection, hosts[0])
        wanted = {connection.address.host for connection in self._named}
        self.resolver.follow_only(wanted)
        self._resolved = {name: host for name, host in self._resolved.items() if name in wanted}

    def _move(self, connection: Connection, host: str | None) -> None:
        sock = connection.socket
        port = connection.address.port
        if connection.host:
            del self._endpoints[sock, Address(connection.host, port)]
            with contextlib.suppress(zmq.ZMQError):  # ZeroMQ may have dropped it already.
                sock.disconnect(connection.endpoint)
        connection.host = host
        if host:
            address = Address(host, port)
            shortcuts = self._shortcuts
            # ZeroMQ ignores a second connection to an endpoint, and containers inherit each other's.
            if former := self._endpoints.get((sock, address)):
                self._move(former, None)
            if self.keys:
                sock.curve_serverkey = self.keys.public[connection.holder]
                sock.curve_publickey = self.keys.public[self.keys.holder]
                sock.curve_secretkey = self.keys.secret
            connection.endpoint = (
                shortcuts.endpoint(address) if shortcuts and shortcuts.leads_to(address) else str(address)
            )
            sock.connect(connection.endpoint)
            self._endpoints[sock, address] = connection
