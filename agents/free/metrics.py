"""A node's state over HTTP: `/metrics` for Prometheus, and `/health` for anything that reads a status."""

import socketserver
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple
from wsgiref.simple_server import WSGIRequestHandler, WSGIServer

from primex import alerts
from primex.bus.addresses import Address
from primex.errors import InputError

try:
    from prometheus_client import CollectorRegistry, ProcessCollector, make_wsgi_app
    from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
except ImportError:
    raise InputError(
        '--metrics needs prometheus-client. In the project\'s folder, run: pip install ".[metrics]"'
    ) from None

_UNHEALTHY = (*alerts.CAUSES, "acquiring")
"""With other warnings, such as a sensor's bias, the node still does its work."""
_STALLED_STEPS = 5
_STALLED_SECONDS = 5.0


class Vitals(NamedTuple):
    """As of the last step."""

    steps: int
    last_reading: float | None
    """On the monotonic clock. None at a relay."""
    readings: Mapping[str, int]
    neighbours: Mapping[str, bool]
    tracks: int
    messages: int
    size: int
    rejected: Mapping[str, int]
    unstored_steps: int
    warnings: list[dict[str, Any]]
    """Those in force."""


class Metrics:
    """The node hands over its `Vitals`, so that no request ever touches the node or holds it up."""

    def __init__(self, name: str, period: float, address: Address) -> None:
        self._name = name
        self._patience = max(_STALLED_SECONDS, _STALLED_STEPS * period)
        self._vitals: Vitals | None = None
        self._moment = time.monotonic()
        registry = CollectorRegistry()
        registry.register(self)
        ProcessCollector(registry=registry)
        self._exposition = make_wsgi_app(registry)
        try:
            self._server = _Server((address.host, address.port), _Handler)
        except OSError as error:
            raise InputError(
                f"--metrics: cannot listen at {address.host}:{address.port}: {error.strerror}. Change it."
            ) from None
        self._server.set_app(self._answer)
        self.url = f"http://{address.host}:{self._server.server_port}"
        threading.Thread(target=self._server.serve_forever, daemon=True).start()

    def update(self, vitals: Vitals) -> None:
        self._vitals = vitals
        self._moment = time.monotonic()

    def close(self) -> None:
        self._server.shutdown()
        self._server.server_close()

    def troubles(self) -> list[str]:
        if (vitals := self._vitals) is None:
            return ["The node has finished no step yet."]
        found = [each["text"] for each in vitals.warnings if each["cause"] in _UNHEALTHY]
        if vitals.neighbours and not any(vitals.neighbours.values()):
            found.append("The node hears none of its neighbours.")
        if (age := time.monotonic() - self._moment) > self._patience:
            found.append(f"The node has finished no step for {age:,.0f} s.")
        return found

    def collect(self) -> Iterator[Metric]:
        yield self._gauge("healthy", "1 if /health answers 200.", not self.troubles())
        if (vitals := self._vitals) is None:
            return
        now = time.monotonic()
        causes = Counter(dict.fromkeys(_UNHEALTHY, 0))
        causes.update(each["cause"] for each in vitals.warnings)
        yield self._gauge("warnings", "The warnings in force.", causes, "cause")
        yield self._gauge("last_step_age_seconds", "The time since a step ended.", now - self._moment)
        if vitals.last_reading is not None:
            age = now - vitals.last_reading
            yield self._gauge(
                "last_reading_age_seconds", "The time since a usable reading, or the start.", age
            )
        yield self._gauge("neighbour_heard", "1 if its beacons arrive.", vitals.neighbours, "neighbour")
        yield self._gauge("tracks", "The tracks that the node holds.", vitals.tracks)
        yield self._counter("steps", "The steps finished.", vitals.steps)
        yield self._counter("readings", "The sensor's rows: used, or why not.", vitals.readings, "fate")
        yield self._counter("sent_messages", "The messages to neighbours.", vitals.messages)
        yield self._counter("sent_bytes", "Their size.", vitals.size)
        yield self._counter("rejected_messages", "The messages not fused.", vitals.rejected, "reason")
        yield self._counter("unstored_steps", "The steps that --out lacks.", vitals.unstored_steps)

    def _gauge(self, name: str, meaning: str, values: float | Mapping[str, float], label: str = "") -> Metric:
        return self._family(GaugeMetricFamily, name, meaning, values, label)

    def _counter(
        self, name: str, meaning: str, values: float | Mapping[str, float], label: str = ""
    ) -> Metric:
        return self._family(CounterMetricFamily, name, meaning, values, label)

    def _family(
        self, kind: Any, name: str, meaning: str, values: float | Mapping[str, float], label: str
    ) -> Metric:
        family = kind(f"primex_{name}", meaning, labels=["node", label] if label else ["node"])
        for key, value in values.items() if isinstance(values, Mapping) else [("", values)]:
            family.add_metric([self._name, key], float(value))
        metric: Metric = family
        return metric

    def _answer(self, environ: dict[str, Any], respond: Callable[..., Any]) -> Iterable[bytes]:
        if environ["PATH_INFO"] == "/metrics":
            body: Iterable[bytes] = self._exposition(environ, respond)
            return body
        if environ["PATH_INFO"] != "/health":
            status = "404 Not Found"
            lines = ["There are /metrics and /health."]
        else:
            lines = self.troubles()
            status = "503 Service Unavailable" if lines else "200 OK"
        respond(
            status, [("Content-Type", "text/plain; charset=utf-8"), ("X-Content-Type-Options", "nosniff")]
        )
        return ["".join(f"{line}\n" for line in lines or ["ok"]).encode(errors="replace")]


class _Server(socketserver.ThreadingMixIn, WSGIServer):
    daemon_threads = True

    def server_bind(self) -> None:
        """Without the look-up of its own name, which can take a minute where there is no name service."""
        socketserver.TCPServer.server_bind(self)
        self.server_name = str(self.server_address[0])
        self.server_port = self.server_address[1]
        self.setup_environ()

    def handle_error(self, *_: object) -> None:
        """A client that hangs up or stalls is not the node's trouble."""


class _Handler(WSGIRequestHandler):
    timeout = 5

    def log_message(self, *_: object) -> None:
        pass
