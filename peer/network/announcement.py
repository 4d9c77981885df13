"""What a peer says of itself by mDNS, and what others make of it.

It says only what its datagrams show to anyone: its addresses, the task's fingerprint and the ids
of its keys; and its API's port. Anyone on the LAN can say the same, so it proves nothing.
"""

import re
from collections.abc import Collection, Mapping, Sequence
from ipaddress import IPv4Address, IPv4Interface, IPv6Address, IPv6Interface
from typing import NamedTuple, TypeAlias

from gossip_learning.protocol.wire import address
from gossip_learning.protocol.wire.address import Address
from gossip_learning.protocol.wire.keys import NO_KEY

Ip: TypeAlias = IPv4Address | IPv6Address
Interface: TypeAlias = IPv4Interface | IPv6Interface

# A text record's entry has at most 255 bytes.
MAX_KEYS = 16
_TEXT = re.compile(rb"([0-9a-f]{16}) ([0-9a-f]{8}(?:,[0-9a-f]{8})*) (\d{1,5})")


class Swarm(NamedTuple):
    """Both in hexadecimal."""

    fingerprint: str
    key_ids: frozenset[str]

    @classmethod
    def of(cls, fingerprint: bytes, key_ids: Sequence[bytes]) -> "Swarm":
        ids = key_ids[:MAX_KEYS] or [NO_KEY]
        return cls(fingerprint.hex(), frozenset(key_id.hex() for key_id in ids))

    def matches(self, other: "Swarm") -> bool:
        """While keys rotate, any two members still have one in common."""
        return self.fingerprint == other.fingerprint and bool(self.key_ids & other.key_ids)


class Announcement(NamedTuple):
    swarm: Swarm
    ips: tuple[Ip, ...]
    port: int
    # Zero without an API.
    http_port: int

    @classmethod
    def read(
        cls, text: Mapping[bytes, bytes | None], ips: Sequence[Ip], port: int
    ) -> "Announcement | None":
        """None if it is not one of a peer. Further entries of `text` are ignored."""
        match = _TEXT.fullmatch(b" ".join(text.get(k) or b"" for k in (b"task", b"keys", b"http")))
        if not match or int(match[3]) > 0xFFFF:
            return None
        swarm = Swarm(match[1].decode(), frozenset(match[2].decode().split(",")))
        return cls(swarm, tuple(ips), port, int(match[3]))

    def text(self) -> dict[bytes, bytes | None]:
        return {
            b"task": self.swarm.fingerprint.encode(),
            b"keys": ",".join(sorted(self.swarm.key_ids)).encode(),
            b"http": b"%d" % self.http_port,
        }

    def nearest(
        self, own: Collection[Interface], port: int, families: Collection[int]
    ) -> Address | None:
        """The one of its addresses that a host with `own` is likeliest to reach.

        Another host's comes before one that this host has too, as Docker's bridge is on many.
        """

        def rank(ip: Ip) -> tuple[bool, bool, int, bytes]:
            is_far = not any(ip in interface.network for interface in own)
            return is_far, any(ip == interface.ip for interface in own), ip.version, ip.packed

        places = (address.from_ip(ip.packed, port) for ip in sorted(self.ips, key=rank))
        return next((at for at in places if len(at) in families and address.is_possible(at)), None)
