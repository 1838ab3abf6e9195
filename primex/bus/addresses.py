"""Addresses as users give them, and the rule that only loopback may go unprotected."""

import ipaddress
import re
from typing import NamedTuple

from primex.errors import InputError, quoted

LOOPBACK = "127.0.0.1"
COORDINATOR_PORT = 5750
WEB_PORT = 8750

_FORM = re.compile(r"(?:tcp://)?(?P<host>[A-Za-z0-9*][A-Za-z0-9._-]*)(?::(?P<port>\d{1,5}))?", re.ASCII)


class Address(NamedTuple):
    host: str
    port: int
    """0 means any free port."""

    @classmethod
    def parse(cls, text: str, option: str, default_port: int = 0) -> "Address":
        found = _FORM.fullmatch(text.strip())
        if not found or int(found["port"] or 0) > 65535:
            raise InputError(f"{option}: {quoted(text)} is not an address. Write it as tcp://HOST:PORT.")
        host = {"localhost": LOOPBACK, "*": "0.0.0.0"}.get(found["host"], found["host"])
        return cls(host, int(found["port"] or default_port))

    @property
    def is_numeric(self) -> bool:
        try:
            ipaddress.ip_address(self.host)
        except ValueError:
            return False
        return True

    @property
    def is_loopback(self) -> bool:
        return self.is_numeric and ipaddress.ip_address(self.host).is_loopback

    @property
    def is_wildcard(self) -> bool:
        return self.host == "0.0.0.0"

    def require_protection(self, option: str, protected: bool) -> None:
        """Refuse to listen beyond this machine unless there are keys, or `--insecure` was given."""
        if not (self.is_loopback or protected):
            raise InputError(
                f"{option}: {self.host} can be reached from other machines. "
                "Add --keys DIR (see `primex keys`), or --insecure on a network that you trust."
            )

    def __str__(self) -> str:
        return f"tcp://{self.host}:{self.port}"
