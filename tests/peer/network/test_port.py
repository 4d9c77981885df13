"""A port on loopback. tests/deploy/test_dead_hosts.py has those on a link."""

import socket

import pytest

from gossip_learning.peer import Peer
from gossip_learning.peer.cli.lifecycle import run_loop
from gossip_learning.peer.network.hosts import HostPort
from support.tasks import make_task


def test_on_the_daemons_loop_no_other_socket_can_bind_the_gossip_port():
    async def bind_beside_a_peer(other):
        async with Peer(make_task(), listen="127.0.0.1:0") as peer:
            with pytest.raises(OSError, match="already in use"):
                other.bind(HostPort.parse(peer.address))

    with socket.socket(type=socket.SOCK_DGRAM) as other:
        for option in (socket.SO_REUSEADDR, socket.SO_REUSEPORT):
            other.setsockopt(socket.SOL_SOCKET, option, True)
        run_loop(bind_beside_a_peer(other))
