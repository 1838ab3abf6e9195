"""A topic at a broker, as a URL names it, and what it takes to be let in."""

import ipaddress
import logging
import os
import re
import ssl
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import unquote

from primex.errors import InputError
from primex.inputs.text.decoding import read_text

log = logging.getLogger(__name__)

PASSWORD_VARIABLE = "PRIMEX_MQTT_PASSWORD"

_URL = re.compile(
    r"(?P<scheme>mqtts?)://(?:(?P<user>[^@/:?]{1,999})@)?"
    r"(?P<host>(?:[a-z0-9_-]{1,63}\.)*[a-z0-9_-]{1,63}|\[[0-9a-f:.]+\])"
    r"(?::(?P<port>[0-9]{1,5}))?/(?P<topic>[^?@]{1,9999})",
    re.IGNORECASE | re.ASCII,
)
_FILTER = re.compile(r"(?:(?:\+|[^+#/]*)/)*(?:[+#]|[^+#/]*)")
_LONGEST_PASSWORD = 65_535


@dataclass(frozen=True)
class Topic:
    url: str
    host: str
    port: int
    name: str
    user: str | None
    password: bytes | None = field(repr=False)
    tls: ssl.SSLContext | None
    ca: Path | None = None

    @property
    def has_wildcards(self) -> bool:
        return "+" in self.name or "#" in self.name


def read_topics(urls: dict[str, str], ca: Path | None, password_file: Path | None) -> dict[str, Topic]:
    """By the option that gave each URL. No message quotes a URL that was refused, as it may hold a secret."""
    password = _password(password_file) if urls else None
    topics = {option: _topic(option, url, ca, password) for option, url in urls.items()}
    if ca and not any(topic.tls for topic in topics.values()):
        raise InputError("--mqtt-ca: no URL uses TLS. Write mqtts:// in --measurements or --publish.")
    if not any(topic.user for topic in topics.values()):
        remedy = "no URL names a user. Write mqtts://USER@HOST/TOPIC."
        if password_file:
            raise InputError(f"--mqtt-password-file: {remedy}")
        if password:
            log.warning("%s is not used, since %s", PASSWORD_VARIABLE, remedy)
    return topics


def _topic(option: str, url: str, ca: Path | None, password: bytes | None) -> Topic:
    found = _URL.fullmatch(url)
    if not (found and 0 < int(found["port"] or 1) < 65536 and unquote(url).isprintable()):
        raise InputError(
            f"{option}: this is not a topic's URL. Write mqtt://HOST/TOPIC or mqtts://USER@HOST:PORT/TOPIC, "
            "with %40 for an @ and %3F for a ? in a name."
        )
    name = unquote(found["topic"])
    host = found["host"].strip("[]")
    is_secure = found["scheme"].lower() == "mqtts"
    if not _FILTER.fullmatch(name):
        raise InputError(f"{option}: a + must be a whole level of the topic, and a # the last. Correct it.")
    user = found["user"] and unquote(found["user"])
    if user and password and not (is_secure or _is_loopback(host)):
        log.warning("%s: the password travels unencrypted. Use mqtts:// if the broker has TLS.", url)
    port = int(found["port"] or (8883 if is_secure else 1883))
    return Topic(url, host, port, name, user, password if user else None, _tls(ca) if is_secure else None, ca)


def _password(file: Path | None) -> bytes | None:
    text = read_text(file, 2**20).rstrip("\n") if file else os.environ.get(PASSWORD_VARIABLE, "")
    password = text.encode(errors="surrogateescape")
    if (file and not text) or "\n" in text or len(password) > _LONGEST_PASSWORD:
        raise InputError(f"{file or PASSWORD_VARIABLE}: expected the password alone, on one line.")
    return password or None


def _tls(ca: Path | None) -> ssl.SSLContext:
    """It checks the broker's certificate and name, against `ca` or else the system's authorities."""
    try:
        context = ssl.create_default_context(cafile=ca)
    except OSError as error:
        cause = "it holds no certificate" if isinstance(error, ssl.SSLError) else error.strerror
        raise InputError(f"--mqtt-ca: {ca}: {cause}. Give the authority's certificate, as PEM.") from None
    if ca:
        # Python 3.13 asks an authority for a key usage, which one made by Mosquitto's own recipe lacks.
        context.verify_flags &= ~ssl.VERIFY_X509_STRICT
    return context


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"
