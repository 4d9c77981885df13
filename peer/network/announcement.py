"""What a peer says of itself by mDNS, and what others make of it.

It says what its datagrams show to anyone: its addresses, the task's fingerprint and the ids of its
keys. Anyone on the LAN can say the same, so that proves nothing. Its API's addresses come with a
proof that it has the token, since a watcher is about to send the token there.
"""

import hashlib
import hmac
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from functools import lru_cache
from ipaddress import IPv4Address, IPv4Interface, IPv6Address, IPv6Interface, ip_address
from typing import NamedTuple, TypeAlias

from gossip_learning.peer.network.hosts import HostPort
from gossip_learning.protocol.wire import address
from gossip_learning.protocol.wire.address import BOTH_FAMILIES, Address
from gossip_learning.protocol.wire.keys import NO_KEY

Ip: TypeAlias = IPv4Address | IPv6Address
Interface: TypeAlias = IPv4Interface | IPv6Interface

# A text record's entry has at most 255 bytes with its name.
MAX_KEYS = 16
MAX_API_TEXT = 250
# A proof can be tried against guesses of the token, so each guess is made slow.
STRETCH_ROUNDS = 100_000
_SWARM = re.compile(r"[0-9a-f]{16} [0-9a-f]{8}(,[0-9a-f]{8})*")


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
    api: tuple[Address, ...]
    proof: str

    @classmethod
    def of(
        cls, swarm: Swarm, ips: Sequence[Ip], port: int, api: Iterable[Address], token: str | None
    ) -> "Announcement":
        listed = sorted(api, key=len)
        while len(_listing(listed)) > MAX_API_TEXT:
            listed.pop()
        return cls(swarm, tuple(ips), port, tuple(listed), _proof(token, listed) if token else "")

    @classmethod
    def read(
        cls, text: Mapping[bytes, bytes | None], ips: Sequence[Ip], port: int
    ) -> "Announcement | None":
        """None if it is not one of a peer. Further entries of `text` are ignored."""
        try:
            task, keys, api, proof = (
                (text.get(name) or b"").decode("ascii")
                for name in (b"task", b"keys", b"api", b"proof")
            )
            places = tuple(address.pack(*HostPort.parse(place)) for place in api.split())
        except ValueError:
            return None
        if not _SWARM.fullmatch(f"{task} {keys}"):
            return None
        return cls(Swarm(task, frozenset(keys.split(","))), tuple(ips), port, places, proof)

    def text(self) -> dict[bytes, bytes | None]:
        return {
            b"task": self.swarm.fingerprint.encode(),
            b"keys": ",".join(sorted(self.swarm.key_ids)).encode(),
            b"api": _listing(self.api),
            b"proof": self.proof.encode(),
        }

    @property
    def gossip(self) -> list[Address]:
        return [address.from_ip(ip.packed, self.port) for ip in self.ips]

    def has_token(self, token: str) -> bool:
        return hmac.compare_digest(self.proof, _proof(token, self.api))


def nearest(
    places: Iterable[Address], own: Collection[Interface], families: Collection[int] = BOTH_FAMILIES
) -> Address | None:
    """The one of a peer's addresses that a host with `own` is likeliest to reach.

    Another host's comes before one that this host has too, as Docker's bridge is on many.
    """

    def rank(place: Address) -> tuple[bool, bool, int, Address]:
        ip = ip_address(place[:-2])
        is_far = not any(ip in interface.network for interface in own)
        return is_far, any(ip == interface.ip for interface in own), ip.version, place

    usable = (place for place in places if len(place) in families and address.is_possible(place))
    return min(usable, key=rank, default=None)


def _listing(places: Iterable[Address]) -> bytes:
    return " ".join(map(address.show, places)).encode()


def _proof(token: str, api: Iterable[Address]) -> str:
    return hmac.digest(_stretched(token), _listing(api), "sha256")[:16].hex()


@lru_cache(maxsize=1)
def _stretched(token: str) -> bytes:
    return hashlib.pbkdf2_hmac("sha256", token.encode(), b"gossip-learning api", STRETCH_ROUNDS)
