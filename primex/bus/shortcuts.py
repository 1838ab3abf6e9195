"""Unix sockets between the processes of one `launch`, which are faster than TCP over loopback."""

import secrets
import socket
import sys
from dataclasses import dataclass, field

from primex.bus.addresses import Address

SHORTCUTS_EXIST = sys.platform == "linux"
"""Only Linux has abstract names, which end with their process and so leave no stale file behind."""


@dataclass(frozen=True)
class Shortcuts:
    """Processes that share one of these find each other's Unix sockets from their TCP addresses."""

    token: str = field(default_factory=lambda: secrets.token_hex(8))
    """It is random, so that no other program can know the names before the launch starts."""

    def endpoint(self, address: Address) -> str:
        return f"ipc://@{self._name(address)}"

    def leads_to(self, address: Address) -> bool:
        """False for a process that was started by hand, which listens on TCP alone."""
        try:
            with socket.socket(socket.AF_UNIX) as probe:
                probe.setblocking(False)
                probe.connect(f"\0{self._name(address)}")
        except OSError:
            return False
        return True

    def _name(self, address: Address) -> str:
        return f"primex-{self.token}-{address.host}:{address.port}"
