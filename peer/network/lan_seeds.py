"""`--discover` for a peer: those on the LAN with its task and one of its keys become seeds."""

from collections.abc import Callable
from contextlib import AbstractAsyncContextManager

from gossip_learning.peer.network import hosts
from gossip_learning.peer.network.announcement import Announcement, Swarm
from gossip_learning.peer.network.discovery import Discovery
from gossip_learning.peer.network.udp import Endpoint
from gossip_learning.protocol.wire.address import Address, is_loopback


def finding_seeds(
    endpoint: Endpoint,
    http_port: int,
    on_seeds: Callable[[list[Address]], None],
    warn: Callable[[str, str], None],
) -> AbstractAsyncContextManager[None]:
    node, bound = endpoint.node, hosts.bound_to(endpoint.sock)
    families = hosts.families(endpoint.sock)

    def swarm() -> Swarm:
        keyring = node.framer.keyring
        return Swarm.of(node.compiled.fingerprint, keyring.ids if keyring else ())

    def publish() -> None:
        own = swarm()
        members = (peer for peer in discovery.found if peer.swarm.matches(own))
        places = {peer.nearest(discovery.interfaces, peer.port, families) for peer in members}
        on_seeds([at for at in places if at and (is_loopback(at) or not bound.is_loopback)])

    discovery = Discovery(publish, warn, bound)
    return discovery.running(lambda ips: Announcement(swarm(), ips, bound.port, http_port))
