"""`--discover` for a peer: those on the LAN with its task and one of its keys become seeds."""

import socket
from collections.abc import Callable, Sequence
from contextlib import AbstractAsyncContextManager
from ipaddress import ip_address

from gossip_learning.peer.network import hosts
from gossip_learning.peer.network.announcement import Announcement, Ip, Swarm, nearest
from gossip_learning.peer.network.discovery import Discovery
from gossip_learning.peer.network.udp import Endpoint
from gossip_learning.protocol.wire.address import Address, from_ip, is_loopback


def finding_seeds(
    endpoint: Endpoint,
    api: socket.socket | None,
    token: Callable[[], str | None],
    on_seeds: Callable[[list[Address]], None],
    warn: Callable[[str, str], None],
) -> AbstractAsyncContextManager[None]:
    node, bound = endpoint.node, hosts.bound_to(endpoint.sock)
    families = hosts.families(endpoint.sock)

    def swarm() -> Swarm:
        keyring = node.framer.keyring
        return Swarm.of(node.compiled.fingerprint, keyring.ids if keyring else ())

    def announce(ips: Sequence[Ip]) -> Announcement:
        return Announcement.of(swarm(), ips, bound.port, _served_at(api, ips), token())

    def publish() -> None:
        own = swarm()
        members = (peer for peer in discovery.found if peer.swarm.matches(own))
        places = {nearest(peer.gossip, discovery.interfaces, families) for peer in members}
        on_seeds([at for at in places if at and (is_loopback(at) or not bound.is_loopback)])

    if bound.is_loopback:
        warn("mdns", "--discover finds only peers on this host; for the LAN, --listen 0.0.0.0:PORT")
    discovery = Discovery(publish, warn, bound)
    return discovery.running(announce)


def _served_at(api: socket.socket | None, ips: Sequence[Ip]) -> list[Address]:
    """Where those who reach the peer at `ips` reach its API."""
    if api is None:
        return []
    host, port = hosts.bound_to(api)
    bound = ip_address(host)
    if bound.is_unspecified:
        return [from_ip(ip.packed, port) for ip in ips if ip.version <= bound.version]
    is_hidden = bound.is_loopback and not all(ip.is_loopback for ip in ips)
    return [] if is_hidden else [from_ip(bound.packed, port)]
