"""Peer addresses, held as they travel: 4 or 16 bytes of IP address, then a big-endian port."""

import ipaddress
import re
from typing import TypeAlias

Address: TypeAlias = bytes

V4_SIZE = 6
V6_SIZE = 18
BOTH_FAMILIES = (V4_SIZE, V6_SIZE)
_V6_LOOPBACK = ipaddress.ip_address("::1").packed
_V4_MAPPED = bytes(10) + b"\xff\xff"

# Where a peer can listen: unicast, meaningful without a scope, and with a port. These are patterns
# so that a datagram's view entries can be checked in one call.
_PORT = rb"(?!\0\0).."
POSSIBLE_V4 = rb"[\x01-\xdf]..." + _PORT
POSSIBLE_V6 = rb"(?:[\x01-\xfd].{15}|\0{15}\x01)" + _PORT
is_possible = re.compile(POSSIBLE_V4 + b"|" + POSSIBLE_V6, re.DOTALL).fullmatch


def from_ip(ip: bytes, port: int) -> Address:
    """A dual-stack socket reports IPv4 senders as ::ffff:a.b.c.d; one peer has one spelling."""
    return (ip[12:] if ip.startswith(_V4_MAPPED) else ip) + port.to_bytes(2)


def pack(host: str, port: int) -> Address:
    return from_ip(ipaddress.ip_address(host).packed, port)


def unpack(address: Address) -> tuple[str, int]:
    return str(ipaddress.ip_address(address[:-2])), int.from_bytes(address[-2:])


def show(address: Address) -> str:
    host, port = unpack(address)
    return f"{host}:{port}" if len(address) == V4_SIZE else f"[{host}]:{port}"


def is_loopback(address: Address) -> bool:
    return address[0] == 127 if len(address) == V4_SIZE else address.startswith(_V6_LOOPBACK)
