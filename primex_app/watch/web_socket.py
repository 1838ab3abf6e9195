"""The web page's listening socket. It opens before anything starts, so that a taken port is told at once."""

import errno
import socket

from primex.bus.addresses import LOOPBACK, WEB_PORT
from primex.errors import InputError
from primex.options import Options


def listen_for_browsers(host: str, port: int | None) -> socket.socket:
    """With no port: the usual one if it is free, else any."""
    Options({"--web-port": port}, "").integer("--web-port", 0, maximum=65535)
    try:
        return socket.create_server((host, WEB_PORT if port is None else port))
    except OSError as error:
        if isinstance(error, socket.gaierror) or error.errno == errno.EADDRNOTAVAIL:
            raise InputError(
                f"--web-host: cannot listen on {host}. Give an address of this machine."
            ) from None
        if port is None:
            return listen_for_browsers(host, 0)
        raise InputError(f"--web-port: cannot listen on {host}:{port} ({error}). Choose another.") from None


def page_url(listener: socket.socket) -> str:
    host, port = listener.getsockname()
    return f"http://{LOOPBACK if host == '0.0.0.0' else host}:{port}"
