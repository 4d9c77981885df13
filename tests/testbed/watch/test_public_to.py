"""`--public-to`: who may ask a peer, or use the dashboard, without the token."""

import asyncio
import ipaddress
import json
import socket
from contextlib import closing
from http.client import HTTPConnection

import pytest

from gossip_learning.peer import Peer
from gossip_learning.peer.http.guard import Guard
from gossip_learning.peer.http.server import Route, application, health, serving
from support.containers import free_port
from support.processes import command, refusal
from support.tasks import make_task

TOKEN = "a-token-of-one-word"
BEARER = {"Authorization": f"Bearer {TOKEN}"}
LISTED, OTHER = "127.0.0.2", "127.0.0.3"
# What a browser sends for a page that has pointed its own name at this machine.
REBOUND = {"Host": "site.example", "Origin": "http://site.example"}


@pytest.fixture
def token_file(tmp_path):
    (tmp_path / "token").write_text(TOKEN)
    return tmp_path / "token"


def ask(port, source, path, headers=None, body=None):
    with closing(HTTPConnection("127.0.0.1", port, 20, (source, 0))) as connection:
        connection.request("POST" if body else "GET", path, body, headers or {})
        response = connection.getresponse()
        return response.status, response.read()


@pytest.mark.parametrize("public_to", [[LISTED], []])
async def test_a_peer_predicts_for_the_listed_and_never_for_a_web_page(token_file, public_to):
    port = free_port()

    async def is_refused(source, headers=None, path="/v1/predict"):
        answer = await asyncio.to_thread(ask, port, source, path, headers, '{"instances": []}')
        return answer[0] == 401

    places = {"listen": "127.0.0.1:0", "http": f"127.0.0.1:{port}", "token_file": token_file}
    async with Peer(make_task(), public_predict=True, public_to=public_to, **places):
        assert not await is_refused(LISTED)
        assert not await is_refused(LISTED, {"Host": "seed:7471"})
        assert await is_refused(LISTED, REBOUND)
        assert await is_refused(LISTED, path="/v1/records")
        assert await is_refused(OTHER) == bool(public_to)
        assert not await is_refused(OTHER, BEARER | REBOUND)


async def test_an_ipv4_client_of_an_ipv6_socket_is_known_by_its_ipv4_address():
    guard = Guard(TOKEN)
    guard.public_paths, guard.public_networks = {"/"}, [ipaddress.ip_network(LISTED)]
    with socket.create_server(
        ("::ffff:127.0.0.1", 0), family=socket.AF_INET6, dualstack_ipv6=True
    ) as sock:
        async with serving(application(guard, [Route("GET", "/", health)]), sock):
            for source, status in ((LISTED, 200), (OTHER, 401)):
                answer = await asyncio.to_thread(ask, sock.getsockname()[1], source, "/")
                assert answer[0] == status


def test_the_dashboard_is_open_only_to_the_listed(processes, token_file):
    words = ["watch", f"127.0.0.1:{free_port()}", "--dashboard=127.0.0.1:0", "--open-dashboard"]
    words += ["--public-to", LISTED]
    assert "--token-file" in refusal(command("gossip-testbed", *words))
    watch = processes.start("gossip-testbed", *words, "--token-file", token_file)
    port = int(watch.expect(r"dashboard on \S+:(\d+)")[1])
    assert ask(port, LISTED, "/api/state")[0] == ask(port, OTHER, "/api/state", BEARER)[0] == 200
    assert ask(port, OTHER, "/")[0] == 200
    status, answer = ask(port, OTHER, "/api/state")
    assert status == 401
    assert f"{OTHER} is not in --public-to" in json.loads(answer)["error"]
    # A page's GET to its own site has no Origin.
    assert ask(port, LISTED, "/api/state", {"Host": "site.example"})[0] == 401
    assert ask(port, LISTED, "/api/state", {"Origin": "http://site.example"})[0] == 403
