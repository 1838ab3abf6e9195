"""The web monitor's server: a static page and one stream of server-sent events. It is read-only."""

import asyncio
import contextlib
import json
import socket
import threading
import time
from collections.abc import AsyncIterator
from pathlib import Path

import uvicorn
from starlette.applications import Starlette
from starlette.middleware import Middleware
from starlette.middleware.trustedhost import TrustedHostMiddleware
from starlette.requests import Request
from starlette.responses import FileResponse, Response, StreamingResponse
from starlette.routing import Route

from primex.bus.addresses import LOOPBACK
from primex.bus.watching import Event
from primex.errors import InputError, RunError
from primex.networks.analysis import layout
from primex.networks.topology import Topology
from primex_app.watch.view import Source, View, figures_of, monitor_sockets

_STATIC = {path.name: path for path in Path(__file__).with_name("static").iterdir()}
_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}
_HEADERS = [
    ("Content-Security-Policy", "default-src 'self'; frame-ancestors 'none'"),
    ("X-Content-Type-Options", "nosniff"),
    ("Cache-Control", "no-cache"),
]
_FULL_STEP_SECONDS = 0.25
_BACKLOG = 500


class _Relay:
    """Passes events on to browsers. One that falls behind is cut off, and reconnects to a snapshot."""

    def __init__(self) -> None:
        self.view = View()
        self._browsers: set[asyncio.Queue[str | None]] = set()
        self._last_full = 0.0

    def take(self, event: Event) -> None:
        self.view.apply(event)
        if event["type"] == "step":
            if "rounds" in event or time.monotonic() > self._last_full + _FULL_STEP_SECONDS:
                self._last_full = time.monotonic()
            else:
                event = {"type": "point", **figures_of(event)}
        elif event["type"] == "end":
            event = event | {"last": self.view.snapshot.get("last")}
        text = _as_stream(event) if self._browsers else ""
        for queue in list(self._browsers):
            queue.put_nowait(text)
            if event["type"] == "end" or queue.qsize() > _BACKLOG:
                queue.put_nowait(None)
                self._browsers.discard(queue)

    async def stream(self) -> AsyncIterator[str]:
        queue: asyncio.Queue[str | None] = asyncio.Queue()
        self._browsers.add(queue)
        try:
            yield "retry: 1000\n\n" + "".join(
                map(_as_stream, filter(None, (self.view.snapshot, self.view.end)))
            )
            while not self.view.end or not queue.empty():
                if (text := await queue.get()) is None:
                    return
                yield text
        finally:
            self._browsers.discard(queue)


def serve_page(listener: socket.socket, source: Source, keys: Path | None, host: str = LOOPBACK) -> bool:
    """Serve until interrupted or until the run ends, and return whether it did."""
    relay = _Relay()

    async def events(request: Request) -> Response:
        return StreamingResponse(relay.stream(), media_type="text/event-stream")

    async def static(request: Request) -> Response:
        path = _STATIC.get(request.path_params.get("name", "index.html"))
        return FileResponse(path, media_type=_TYPES.get(path.suffix)) if path else Response("Not found", 404)

    # Checking Host keeps other sites from reading the page through a name that they point at loopback.
    hosts = list({LOOPBACK, "localhost", host} - {"0.0.0.0"})
    app = Starlette(
        routes=[Route("/", static), Route("/events", events), Route("/{name}", static)],
        middleware=[Middleware(TrustedHostMiddleware, allowed_hosts=hosts, www_redirect=False)],
    )
    config = uvicorn.Config(
        app, log_level="critical", headers=_HEADERS, lifespan="off", ws="none", timeout_graceful_shutdown=1
    )
    with contextlib.suppress(KeyboardInterrupt):
        asyncio.run(_serve(uvicorn.Server(config), listener, relay, source, keys))
    return relay.view.end is not None


async def _serve(
    server: uvicorn.Server,
    listener: socket.socket,
    relay: _Relay,
    source: Source,
    keys: Path | None,
) -> None:
    loop = asyncio.get_running_loop()
    failures = list[Exception]()

    def follow() -> None:
        try:
            with monitor_sockets(keys) as sockets:
                for event in source(sockets):
                    if server.should_exit:
                        break
                    if event:
                        if event["type"] == "snapshot":
                            event["layout"] = layout(Topology.from_document(event["plan"]["topology"]))
                        loop.call_soon_threadsafe(relay.take, event)
        except (InputError, RunError) as error:
            failures.append(error)
            loop.call_soon_threadsafe(relay.take, {"type": "end", "summary": None, "error": str(error)})
        finally:
            server.should_exit = True

    threading.Thread(target=follow, daemon=True).start()
    await server.serve([listener])
    if failures:
        raise failures[0]


def _as_stream(event: Event) -> str:
    return f"data: {json.dumps(event)}\n\n"
