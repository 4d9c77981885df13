"""The least that the same libraries can spend on a datagram and on a request."""

import asyncio
import socket
import time

from aiohttp import web

from gossip_learning.peer.network import hosts
from gossip_learning.peer.network.hosts import ANY_PORT
from gossip_learning.testbed.swarm.helper_process import Link

SOCKETS = 500
DATAGRAM = bytes(450)


class _Counter(asyncio.DatagramProtocol):
    received = 0

    def datagram_received(self, data: bytes, addr: object) -> None:
        self.received += 1


async def seconds_per_datagram(rounds: int) -> float:
    """CPU time to send one and receive it, among loopback sockets."""
    loop, counter = asyncio.get_running_loop(), _Counter()
    transports = [
        (await loop.create_datagram_endpoint(lambda: counter, local_addr=ANY_PORT))[0]
        for _ in range(SOCKETS)
    ]
    addresses = [transport.get_extra_info("sockname") for transport in transports]
    started = time.thread_time()
    for shift in range(rounds):
        shift %= SOCKETS
        for transport, target in zip(
            transports, addresses[shift:] + addresses[:shift], strict=True
        ):
            transport.sendto(DATAGRAM, target)
        await asyncio.sleep(0)
    await asyncio.sleep(0.05)
    spent = time.thread_time() - started
    for transport in transports:
        transport.close()
    return spent / counter.received


async def serve_constant(link: Link) -> None:
    """As a helper process: a bare handler with a constant JSON answer, at two addresses.

    At the first it is a route of an application, as aiohttp is usually used. At the second it is
    on aiohttp's low-level server.
    """

    async def answer(request: web.BaseRequest) -> web.Response:
        return web.Response(body=b'{"label": 1}', content_type="application/json")

    app = web.Application()
    app.router.add_post("/v1/predict", answer)
    runner = web.AppRunner(app, access_log=None)
    await runner.setup()
    usual, low_level = (hosts.bind(ANY_PORT, socket.SOCK_STREAM) for _ in range(2))
    await web.SockSite(runner, usual).start()
    bare = web.ServerRunner(web.Server(answer, access_log=None))
    await bare.setup()
    await web.SockSite(bare, low_level).start()
    link.send([hosts.bound_to(usual), hosts.bound_to(low_level)])
    await link.receive()
