"""Which of the host's addresses can be used just now."""

import ipaddress
import socket
import struct
import sys
from contextlib import suppress

import ifaddr

from gossip_learning.peer.network.announcement import Interface, Ip

# Linux's request for an interface's flags, and the flag that says that it has a carrier.
SIOCGIFFLAGS, IFF_RUNNING = 0x8913, 0x40


def usable_links(bound: Ip) -> dict[Interface, int]:
    """Those that a socket on `bound` has, each with its interface's number."""
    links = {}
    for adapter in ifaddr.get_adapters():
        for entry in adapter.ips:
            ip, index = entry.ip if isinstance(entry.ip, str) else entry.ip[0], adapter.index or 0
            link = ipaddress.ip_interface(f"{ip}/{entry.network_prefix}")
            is_own = link.ip == bound or (bound.is_unspecified and link.version <= bound.version)
            if is_own and _works(link.ip, adapter.name, index):
                links[link] = index
    return links


def _works(ip: Ip, interface: str, index: int) -> bool:
    """An IPv6 address cannot be bound while it is tentative, or once it proves a duplicate."""
    family = socket.AF_INET if ip.version == 4 else socket.AF_INET6
    with suppress(OSError), socket.socket(family, socket.SOCK_DGRAM) as probe:
        probe.bind((str(ip), 0) if ip.version == 4 else (str(ip), 0, 0, index * ip.is_link_local))
        return _has_carrier(probe, interface)
    return False


def _has_carrier(probe: socket.socket, interface: str) -> bool:
    """Where that cannot be told, it is taken to have one."""
    if sys.platform == "linux":
        import fcntl

        with suppress(OSError):
            answer = fcntl.ioctl(probe, SIOCGIFFLAGS, struct.pack("40s", interface.encode()))
            return bool(struct.unpack_from("16xH", answer)[0] & IFF_RUNNING)
    return True
