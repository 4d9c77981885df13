"""Connections that are silent, slow or too many."""

import asyncio
import resource
import socket
from contextlib import ExitStack, suppress
from http.client import HTTPConnection
from urllib.parse import urlsplit

import pytest

from gossip_learning.peer.http import connections
from gossip_learning.peer.http.bodies import reply
from gossip_learning.peer.http.guard import Guard
from gossip_learning.peer.http.server import Route, application, serving
from gossip_learning.peer.network import hosts
from support.processes import eventually, http
from support.tasks import people

HALF_A_HEAD = b"GET / HTTP/1.1\r\nHost: local"
REQUEST = b"GET / HTTP/1.1\r\nHost: localhost\r\n\r\n"
LAST_REQUEST = b"GET / HTTP/1.0\r\n\r\n"
HALF_A_BODY = b"POST / HTTP/1.1\r\nHost: localhost\r\nContent-Length: 2\r\n\r\n{"


class Site:
    """A server that answers once it has the whole body, and its clients."""

    def __init__(self, where):
        self.where = where
        self.begun = 0
        self.writers = []

    async def handle(self, request):
        self.begun += 1
        await request.read()
        return reply({})

    async def connect(self, data=b""):
        reader, writer = await asyncio.open_connection(*self.where)
        self.writers.append(writer)
        writer.write(data)
        return reader, writer

    async def begin_upload(self):
        begun = self.begun
        client = await self.connect(HALF_A_BODY)
        await eventually(lambda: self.begun > begun)
        return client


@pytest.fixture
async def site(monkeypatch):
    """It has room for three connections."""
    monkeypatch.setattr(connections, "_open_files", lambda: 4)
    with hosts.bind(hosts.ANY_PORT, socket.SOCK_STREAM) as sock:
        site = Site(hosts.bound_to(sock))
        async with serving(application(Guard(), [Route("*", "/", site.handle)]), sock):
            yield site
            for writer in site.writers:
                writer.close()


async def is_answered(client, data=b""):
    reader, writer = client
    writer.write(data)
    return (await reader.readuntil(b"{}")).startswith(b"HTTP/1.1 200")


async def closing_of(client):
    async with asyncio.timeout(20):
        with suppress(ConnectionResetError):
            await client[0].read()


@pytest.fixture
def skip_ahead(site, monkeypatch):
    """Moves the loop's clock on, once the server has dealt with all that was sent."""

    async def skip(seconds):
        await closing_of(await site.connect(LAST_REQUEST))
        loop = asyncio.get_running_loop()
        monkeypatch.setattr(loop, "time", lambda before=loop.time: before() + seconds)
        await closing_of(await site.connect(LAST_REQUEST))

    return skip


@pytest.mark.parametrize(
    "data",
    [b"", HALF_A_HEAD, REQUEST, REQUEST + HALF_A_HEAD],
    ids=["nothing", "half", "one", "one and a half"],
)
async def test_a_connection_with_no_request_under_way_is_closed(site, skip_ahead, data):
    client = await site.connect(data)
    await skip_ahead(76)
    await closing_of(client)


async def test_a_connection_in_use_outlasts_the_idle_limit(site, skip_ahead):
    slow, regular = await site.begin_upload(), await site.connect()
    for _ in range(3):
        await skip_ahead(45)
        assert await is_answered(regular, REQUEST)
    assert await is_answered(slow, b"}")


async def test_room_is_made_by_the_longest_idle_and_not_by_a_slow_request(site):
    slow = await site.begin_upload()
    regular, idle = await site.connect(), await site.connect()
    assert await is_answered(idle, REQUEST)
    assert await is_answered(regular, REQUEST)
    assert await is_answered(await site.connect(REQUEST))
    await closing_of(idle)
    assert await is_answered(regular, REQUEST)
    assert await is_answered(slow, b"}")


async def test_stalled_requests_do_not_keep_a_newcomer_out(site):
    oldest, *others = [await site.begin_upload() for _ in range(3)]
    assert await is_answered(await site.connect(REQUEST))
    await closing_of(oldest)
    assert all([await is_answered(client, b"}") for client in others])


async def test_a_connection_that_has_closed_leaves_its_room(site, caplog):
    for _ in range(5):
        await closing_of(await site.connect(LAST_REQUEST))
    assert "are being closed" not in caplog.text


def test_more_silent_connections_than_files_leave_a_daemon_working(processes, task_file):
    def limit():
        resource.setrlimit(resource.RLIMIT_NOFILE, (120, 120))

    daemon = processes.daemon(task_file, "state", preexec_fn=limit).ready()
    with ExitStack() as stack:
        for _ in range(125):
            silent = HTTPConnection(urlsplit(daemon.url).netloc, timeout=30)
            stack.callback(silent.close)
            silent.connect()
        assert http(f"{daemon.url}/v1/records", people(1)[0]) == (
            200,
            {"records": 1, "pushed_out": 0},
        )
    assert daemon.log.count("90 HTTP connections are open") == 1
