"""Connections to a broker that mend themselves. A node never waits for one, and never ends for one."""

import logging
import secrets
import ssl
import sys
import threading
from collections.abc import Callable
from typing import Any

from agents.free.mqtt.topic import PASSWORD_VARIABLE, Topic
from primex.alerts import BROKER, Alerts
from primex.errors import InputError

try:
    from paho.mqtt.client import Client
    from paho.mqtt.enums import CallbackAPIVersion
except ImportError:
    raise InputError(
        'MQTT needs paho-mqtt 2, which is not installed. In the project\'s folder, run: pip install ".[mqtt]"'
    ) from None

log = logging.getLogger(__name__)

_KEEP_ALIVE_SECONDS = 10
_RETRY_SECONDS = (1, 4)
_LAST_WAIT_SECONDS = 1.0
_UNCONFIRMED = 20
_AT_LEAST_ONCE = 1
_WRONG_NAME = (62, 64)
"""OpenSSL's codes for a host name, and an address, that a certificate does not list."""


class _Connection:
    """paho's own thread does the work, and calls back on it."""

    def __init__(self, topic: Topic, alerts: Alerts | None) -> None:
        self._topic = topic
        self._alerts = alerts or Alerts()
        self._alert = BROKER, type(self).__name__
        self._is_up = self._is_closed = False
        self._told: set[str] = set()
        """The troubles since the last good connection."""
        # 22 letters and digits, which every broker must accept as a client's name.
        self._client = client = Client(CallbackAPIVersion.VERSION2, f"primex{secrets.token_hex(8)}")
        if topic.user:
            client.username_pw_set(topic.user, topic.password)  # type: ignore[arg-type]
        if topic.tls:
            client.tls_set_context(topic.tls)
        client.reconnect_delay_set(*_RETRY_SECONDS)
        client.on_connect = lambda client, _, flags, reason, properties: self._answered(reason)
        client.on_disconnect = lambda *_: self._lost()
        # paho passes no cause, but it calls this while handling the exception.
        client.on_connect_fail = lambda *_: self._warn(_explained(sys.exception(), topic))

    def open(self) -> None:
        self._client.connect_async(self._topic.host, self._topic.port, _KEEP_ALIVE_SECONDS)
        self._client.loop_start()

    def close(self) -> None:
        """The thread is not joined, since it may be waiting for a host that does not answer."""
        self._is_closed = True
        self._client.disconnect()

    def _connected(self) -> None:
        log.info("%s: connected, and publishing.", self._topic.url)

    def _answered(self, reason: Any) -> None:
        if reason.is_failure:
            self._warn(
                f"the broker refuses the node ({reason}). Check the URL's user, and the password in "
                f"{PASSWORD_VARIABLE} or --mqtt-password-file."
            )
        else:
            self._is_up = True
            self._told.clear()
            self._alerts.end(*self._alert)
            self._connected()

    def _lost(self) -> None:
        if self._is_up:
            self._warn("the connection is lost.")
        elif not any("refuses the node" in trouble for trouble in self._told):
            self._warn(
                "the broker does not answer. Check the port, and whether it wants mqtt:// or mqtts://."
            )
        self._is_up = False

    def _warn(self, trouble: str) -> None:
        if not (trouble in self._told or self._is_closed):
            self._told.add(trouble)
            self._alerts.end(*self._alert)  # The new trouble takes its place.
            self._alerts.begin(
                *self._alert, f"{self._topic.url}: {trouble} The node goes on, and keeps trying."
            )


class Subscriber(_Connection):
    def __init__(
        self, topic: Topic, take: Callable[[str, bytes, bool], None], alerts: Alerts | None = None
    ) -> None:
        """`take` gets each topic and payload, and whether the broker had retained it. It must not block."""
        super().__init__(topic, alerts)
        self._client.on_message = lambda client, _, message: take(
            message.topic, bytes(message.payload), message.retain
        )
        self._client.on_subscribe = lambda client, _, number, reasons, properties: self._granted(reasons[0])

    def _connected(self) -> None:
        self._client.subscribe(self._topic.name, _AT_LEAST_ONCE)

    def _granted(self, reason: Any) -> None:
        if reason.is_failure:
            log.warning("%s: the broker refuses the subscription. Check the user's rights.", self._topic.url)
        else:
            log.info("%s: connected, and subscribed.", self._topic.url)


class Publisher(_Connection):
    def __init__(self, topic: Topic, alerts: Alerts | None = None) -> None:
        if topic.has_wildcards:
            raise InputError("--publish: + and # are for subscribing. Name one topic.")
        super().__init__(topic, alerts)
        self._unconfirmed = 0
        self._changed = threading.Condition()
        self._client.on_publish = lambda *_: self._confirmed()

    def publish(self, text: str) -> None:
        """It blocks while the broker is away or slow, so that paho's queue stays short."""
        with self._changed:
            self._changed.wait_for(lambda: self._unconfirmed < _UNCONFIRMED)
            self._unconfirmed += 1
        self._client.publish(self._topic.name, text, _AT_LEAST_ONCE)

    def close(self) -> None:
        with self._changed:
            if not self._changed.wait_for(lambda: not self._unconfirmed, _LAST_WAIT_SECONDS):
                log.warning("%s: the last estimates have not reached the broker.", self._topic.url)
        super().close()

    def _confirmed(self) -> None:
        with self._changed:
            self._unconfirmed -= 1
            self._changed.notify_all()


def _explained(error: BaseException | None, topic: Topic) -> str:
    if isinstance(error, ssl.SSLCertVerificationError):
        if error.verify_code in _WRONG_NAME:
            remedy = "Use the host name that it was issued for."
        elif topic.ca:
            remedy = f"Check that {topic.ca} has signed it, and that neither has expired."
        else:
            remedy = "Give its authority with --mqtt-ca."
        return f"the broker's certificate is not trusted ({error.verify_message.rstrip('.')}). {remedy}"
    if isinstance(error, ssl.SSLError | ConnectionResetError):
        return "TLS could not be set up. Check that the broker has TLS on this port."
    return f"the broker cannot be reached ({getattr(error, 'strerror', None) or error})."
