"""Peer addresses, held as they travel: 4 or 16 bytes of IP address, then a big-endian port."""

import ipaddress
from typing import TypeAlias

Address: TypeAlias = bytes

V4_SIZE = 6
V6_SIZE = 18
_V6_LOOPBACK = ipaddress.ip_address("::1").packed
_V4_MAPPED = bytes(10) + b"\xff\xff"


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


def is_possible(address: Address) -> bool:
    """Whether a peer can listen there: unicast, with a port, and meaningful without a scope."""
    if len(address) == V4_SIZE:
        return 0 < address[0] < 224 and (address[4] or address[5]) != 0
    if len(address) != V6_SIZE or address.endswith(b"\0\0"):
        return False
    return 0 < address[0] < 0xFE or address.startswith(_V6_LOOPBACK)


def is_loopback(address: Address) -> bool:
    return address[0] == 127 if len(address) == V4_SIZE else address.startswith(_V6_LOOPBACK)
