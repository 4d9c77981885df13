"""What requests may cost a real daemon, whose memory is capped."""

import json
import random
import re
import resource
import socket
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, suppress
from http.client import HTTPConnection
from itertools import islice, product
from pathlib import Path
from string import ascii_lowercase, digits
from urllib.parse import urlsplit

import pytest

from gossip_learning.protocol.optimiser.trainer import MOST_UNANSWERED
from gossip_learning.protocol.task.compiled import CompiledTask
from support.processes import http, wait_for
from support.tasks import make_task

pytestmark = pytest.mark.limits

LIMIT_MIB = 100
# The cap counts memory that is reserved and never touched, such as BLAS's buffer.
CAP_MIB = 170
FULL = (8 << 20) - 100
UPLOAD = b"POST /v1/predict HTTP/1.1\r\nHost: localhost\r\nContent-Length: %d\r\n\r\n" % (8 << 20)
TEXT = [{"name": "t", "kind": "text"}]
# A state folder's periodic copy of a large model would be counted against the request.
WITHOUT_STATE = """
import asyncio, sys
from gossip_learning.peer import Peer

async def main():
    async with Peer(sys.argv[1], listen="127.0.0.1:0", http="127.0.0.1:0") as peer:
        print(f"gossip on {peer.address}, API on {peer.url};", flush=True)
        await asyncio.sleep(180)

asyncio.run(main())
"""


def mebibytes(daemon, key):
    status = Path(f"/proc/{daemon.pid}/status").read_text()
    return int(re.search(rf"{key}:\s*(\d+)", status)[1]) / 1024


class Capped:
    def __init__(self, daemon):
        self.daemon, self.url = daemon, daemon.url
        self._proc = Path(f"/proc/{daemon.pid}")
        self._idle = self._mebibytes("VmRSS")
        (self._proc / "clear_refs").write_text("5")  # the peak starts afresh
        cap = int(self._mebibytes("VmData") + CAP_MIB) << 20
        resource.prlimit(daemon.pid, resource.RLIMIT_DATA, (cap, cap))

    def _mebibytes(self, key):
        return mebibytes(self.daemon, key)

    def above_idle(self, key="VmHWM"):
        return self._mebibytes(key) - self._idle

    def send(self, data):
        """Leaves the connection open, unless the daemon closes it."""
        sock = socket.create_connection(("127.0.0.1", urlsplit(self.url).port), 30)
        with suppress(ConnectionError):
            sock.sendall(data)
        return sock


@pytest.fixture
def capped(processes, tmp_path):
    def start(features=TEXT, classes=2, is_large=False, voters=False, capacity=1, **changes):
        changes |= {"max_datagram": 16_000} if is_large else {}
        label = {"classes": [f"class {number}" for number in range(classes)]}
        task = tmp_path / "task.toml"
        content = make_task(features=features, label=label, period=0.2, **changes)
        task.write_text(content.to_toml())
        if is_large:
            daemon = processes.start("python", "-c", WITHOUT_STATE, task).ready()
        else:
            daemon = processes.daemon(task, "state", "--capacity", capacity).ready()
        assert http(f"{daemon.url}/v1/records", {"features": {}, "label": "class 1"})[0] == 200
        if voters:
            partner = processes.daemon(task, "partner", "--join", daemon.address).ready()
            # Its own model, which has one vote, gives way to the swarm's.
            wait_for(lambda: not daemon.status()["model_age"], pause=0.2)
            wait_for(lambda: daemon.status()["model_age"], timeout=120, pause=0.2)
            partner.kill()
            # It takes a few more steps, whose memory would be counted against the request.
            cycles = (MOST_UNANSWERED + 1) * CompiledTask(content).layout.cycles_per_round
            last = daemon.status()["cycle"] + cycles
            wait_for(lambda: daemon.status()["cycle"] > last, timeout=120, pause=0.2)
        return Capped(daemon)

    return start


def filled(start, unit, end):
    start, unit, end = (part.encode() for part in (start, unit, end))
    return start + (unit * ((FULL - len(start) - len(end)) // len(unit))).rstrip(b",") + end


def batch(instance, count=10_000, **manner):
    question = {"instances": [instance] * count} | manner
    return json.dumps(question, separators=",:").encode()


def one(start, unit, end):
    return filled('{"instances":[' + start, unit, end + "]}")


def different_words():
    return " ".join(map("".join, islice(product(ascii_lowercase + digits, repeat=4), 1_600_000)))


WORDS = " ".join(f"{number:x}" for number in range(280))[:820]
VECTOR = [{"name": "v", "kind": "vector", "size": 4000}]
CATEGORIES = [{"name": f"c{number}", "kind": "category"} for number in range(30)]
QUESTIONS = {
    "text": (
        {"ignored": ["x"]},
        (lambda: batch([WORDS]), 200),
        (lambda: one('["\N{GRINNING FACE}', "ab ", '"]'), 200),
        # Normalised, each of these characters becomes eighteen.
        (lambda: one('["', "\ufdfa" + " " * 21, '"]'), 200),
        (lambda: one("", "[],", ""), 413),
        (lambda: batch([], 360_000), 400),
        (lambda: one('{"x":[', "[" * 90 + "]" * 90 + ",", "]}"), 413),
        (lambda: json.dumps(dict.fromkeys(range(300_000), 0)).encode(), 400),
    ),
    "wide": (
        {"features": VECTOR},
        (lambda: batch({}), 200),
        (lambda: batch([0] * 4000, 1040), 413),
        (lambda: batch([0.12345] * 4000, 260), 200),
        (lambda: batch([0.12345] * 4000, 260, explain=True), 200),
    ),
    "categories": (
        {"features": CATEGORIES},
        (lambda: batch({}), 200),
        (lambda: batch({}, explain=True), 200),
        (lambda: one('{"c1":"\N{GRINNING FACE}', "ab ", '"}'), 200),
    ),
    "sparse": (
        {"features": [{"name": "v", "kind": "sparse"}]},
        (lambda: batch([1] * 400), 413),
        (lambda: batch([0.12345] * 104), 200),
        (lambda: batch([0.1] * 8192, 130), 200),
        (lambda: batch([0.1] * 2**20, 1), 200),
    ),
    "widest text": (
        {"features": [TEXT[0] | {"buckets": 1 << 20}], "is_large": True},
        (lambda: batch([different_words()], 1), 200),
    ),
    "widest sparse": (
        {"features": [{"name": "v", "kind": "sparse", "buckets": 1 << 20}], "is_large": True},
        (lambda: batch([0.1] * 2**20, 1), 200),
    ),
    "hidden units": (
        {"features": [{"name": "x"}], "learner": {"name": "mlp", "hidden": 2000}},
        (lambda: batch([1]), 200),
    ),
    "many classes": (
        {"classes": 256, "is_large": True, "voters": True, "learner": {"mask": 0}},
        (lambda: batch(["a b"]), 200),
        (lambda: batch(["a b"], voted=True), 200),
    ),
}


@pytest.mark.parametrize(
    "kind",
    [
        pytest.param(kind, marks=[pytest.mark.slow] * ("classes" in kind or "widest" in kind))
        for kind in QUESTIONS
    ],
)
def test_no_question_takes_much_memory(capped, kind):
    task, *questions = QUESTIONS[kind]
    peer = capped(**task)
    for make, expected in questions:
        status, answer = http(f"{peer.url}/v1/predict", body := make())
        assert status == expected, answer
        if status == 200:
            assert len(answer["predictions"]) == len(json.loads(body)["instances"])
        assert peer.above_idle() < LIMIT_MIB, body[:40]
    if task.get("voters"):
        assert len(http(f"{peer.url}/v1/model?voters=true")[1]["voters"]) == 10
        assert peer.above_idle() < LIMIT_MIB
    print(f"{kind}: {peer.above_idle():.0f} MiB above idle")


def test_nor_does_the_largest_record(capped):
    peer = capped()
    for _ in range(2):
        body = filled('{"label": "class 0", "features": ["', "words ", '"]}')
        assert http(f"{peer.url}/v1/records", body)[1]["records"] == 1
    assert peer.above_idle() < LIMIT_MIB


def test_nor_do_many_records_and_a_personal_model_of_them(capped):
    peer, rng = capped(capacity=2000), random.Random(0)
    nested = {"features": {"t": [[]] * 250}, "label": "class 0"}
    assert http(f"{peer.url}/v1/records", {"records": [nested] * 7000})[0] == 413
    assert http(f"{peer.url}/v1/records", {"records": [nested] * 1400})[0] == 400
    texts = (" ".join(f"{rng.randrange(50_000):x}" for _ in range(150)) for _ in range(10_000))
    records = [{"features": [text], "label": f"class {rng.randrange(2)}"} for text in texts]
    assert "--capacity" in http(f"{peer.url}/v1/records", {"records": records})[1]["error"]
    assert http(f"{peer.url}/v1/records", {"records": records[:2000]})[0] == 200
    assert http(f"{peer.url}/v1/predict", batch(["a"], 1, personal=True))[0] == 200
    print(f"{peer.above_idle():.0f} MiB above idle")
    assert peer.above_idle() < LIMIT_MIB


def test_nor_does_a_long_text_wherever_it_stands_and_its_memory_is_given_back(capped):
    """One emoji makes every character take four bytes, and DEL takes up to six when escaped."""
    kinds = ("number", "category", "text", "sparse")
    peer = capped([{"name": kind, "kind": kind} for kind in kinds])
    places = [("predict", '{"instances":[],"voted":@}'), ("records", '{"features":{},"label":@}')]
    for kind in kinds:
        places.append(("predict", f'{{"instances":[{{"{kind}":@}}]}}'))
        places.append(("records", f'{{"features":{{"{kind}":@}},"label":"class 0"}}'))
    statuses = []
    for (route, body), value in product(places, ('"@"', '["@"]', '{"@":1}')):
        start, end = body.replace("@", value).split("@")
        statuses.append(
            http(f"{peer.url}/v1/{route}", filled(start + "\U0001f600", "\x7f", end))[0]
        )
        assert peer.above_idle() < LIMIT_MIB, start
    assert (statuses.count(200), statuses.count(400)) == (6, 24)
    assert peer.above_idle("VmRSS") < 3 * 8


@pytest.mark.slow
def test_nor_does_a_record_for_a_store_that_is_full(capped):
    peer = capped(capacity=16)
    body = filled('{"label": "class 0", "features": ["', " ", '"]}')
    assert [http(f"{peer.url}/v1/records", body)[0] for _ in range(17)] == [200] * 17
    assert http(f"{peer.url}/v1/records", method="DELETE") == (200, {"records": 0})
    assert peer.above_idle() < LIMIT_MIB


def test_an_upload_that_is_broken_off_leaves_nothing_behind(capped):
    peer = capped()
    for _ in range(50):
        with peer.send(UPLOAD + bytes(FULL)) as sock:
            sock.shutdown(socket.SHUT_WR)
            while sock.recv(1000):  # until the daemon has seen it go
                pass
    assert peer.above_idle() < 3 * 8
    assert "unfinished" not in peer.daemon.log


@pytest.mark.parametrize(
    ("data", "count"),
    [
        (UPLOAD + bytes(FULL), 15),
        (UPLOAD + bytes(600_000), 300),
        (b"GET / HTTP/1.1\r\n" + b"X-Padding: %s\r\n" % (b"x" * 8000) * 100, 300),
    ],
    ids=["whole bodies", "many bodies", "heads"],
)
@pytest.mark.slow
def test_stalled_requests_are_bounded_together_and_keep_no_one_out(capped, data, count):
    peer = capped()
    with ExitStack() as stack, ThreadPoolExecutor(30) as clients:
        for sock in clients.map(peer.send, [data] * count):
            stack.enter_context(sock)
        assert http(f"{peer.url}/healthz")[0] == 200
        peak = peer.above_idle()
        assert http(f"{peer.url}/v1/predict", one('["', " ", '"]'))[0] == 200
    assert peak < LIMIT_MIB
    assert peer.daemon.log.count("unfinished HTTP requests hold 44 MiB") == (count == 300)
    print(f"stalled requests: {peak:.0f} MiB above idle")


@pytest.mark.parametrize(
    ("headers", "instances", "count"),
    [(100, 1, 100), pytest.param(0, 2000, 500, marks=pytest.mark.slow)],
)
def test_so_is_what_open_connections_keep_of_their_last_request(capped, headers, instances, count):
    peer, padding = capped([{"name": "x"}]), {f"X-{n}": "x" * 8000 for n in range(headers)}
    with ExitStack() as stack:
        for _ in range(count):
            client = stack.enter_context(closing(HTTPConnection(urlsplit(peer.url).netloc)))
            client.request("POST", "/v1/predict", batch([1], instances), padding)
            assert len(json.load(client.getresponse())["predictions"]) == instances
    assert peer.above_idle() < LIMIT_MIB


@pytest.mark.parametrize(("behind", "most"), [("uploads", 8), ("answers", LIMIT_MIB)])
def test_requests_that_wait_behind_slow_ones_are_freed_when_their_clients_go(capped, behind, most):
    peer = capped([{"name": "x"}], classes=256, is_large=True)
    head = b"POST /v1/predict HTTP/1.1\r\nHost: localhost\r\nContent-Length: %d\r\n\r\n"
    if behind == "uploads":
        slow, count = [peer.send(UPLOAD + bytes(100_000)) for _ in range(3)], 1500
        leaving = UPLOAD + bytes(120_000)
    else:
        slow, count = [peer.send(head % len(body := batch([1])) + body) for _ in range(2)], 150
        leaving = head % len(body := batch([1], 100) + b" " * 1_000_000) + body
    done = threading.Event()

    def keep_moving():
        while not done.wait(0.02):
            for sock in slow:
                assert sock.send(b" ") if behind == "uploads" else sock.recv(1 << 17)

    with ExitStack() as stack, ThreadPoolExecutor(1) as thread:
        moving = thread.submit(keep_moving)
        for sock in slow:
            stack.enter_context(sock)
        try:
            for _ in range(count):
                with peer.send(leaving):
                    assert http(f"{peer.url}/healthz")[0] == 200
        finally:
            done.set()
        moving.exception()  # a slow one may have ended or been closed, which only helps
    print(f"behind {behind}: {peer.above_idle():.0f} MiB above idle")
    assert peer.above_idle() < most
    assert "ERROR" not in peer.daemon.log


def test_answers_that_no_one_reads_are_bounded(capped):
    peer = capped([{"name": "x"}], classes=100)
    head = b"POST /v1/predict HTTP/1.1\r\nHost: localhost\r\nContent-Length: %d\r\n\r\n"
    with ExitStack() as stack:
        for _ in range(12):
            sock = stack.enter_context(peer.send(head % len(body := batch([1])) + body))
            assert sock.recv(12) == b"HTTP/1.1 200"
    assert peer.above_idle() < LIMIT_MIB


@pytest.mark.parametrize(
    ("classes", "body"), [(2, one('["', " ", '"]')), (100, batch(["a"]))], ids=["bodies", "answers"]
)
def test_large_transfers_that_keep_moving_are_all_served(capped, classes, body):
    peer = capped(classes=classes, features=[TEXT[0] | {"buckets": 8}])

    def ask(_):
        with closing(HTTPConnection(urlsplit(peer.url).netloc, timeout=60)) as client:
            client.request("POST", "/v1/predict", body)
            answer = client.getresponse()
            return answer.status, answer.read()[-1:]

    with ThreadPoolExecutor(10) as clients:
        assert list(clients.map(ask, range(10))) == [(200, b"}")] * 10
    assert peer.above_idle() < LIMIT_MIB


def test_the_bodies_with_the_most_values_are_parsed_in_turns(capped):
    peer, row = capped([VECTOR[0] | {"size": 200}]), [0.12345] * 200
    record = {"features": row, "label": "class 0", "id": "the same"}
    records = json.dumps({"records": [record] * 5000}, separators=",:").encode()
    requests = [("records", records), ("predict", batch(row, 5000, explain=True))] * 3

    def ask(route, body):
        with closing(HTTPConnection(urlsplit(peer.url).netloc, timeout=60)) as client:
            client.request("POST", f"/v1/{route}", body)
            return client.getresponse().read()

    with ThreadPoolExecutor(len(requests)) as clients:
        answers = map(json.loads, clients.map(ask, *zip(*requests, strict=True)))
        assert [answer.get("error") for answer in answers] == [None] * len(requests)
    print(f"in turns: {peer.above_idle():.0f} MiB above idle")
    assert peer.above_idle() < LIMIT_MIB


def test_a_body_that_was_refused_is_not_held_against_anyone(capped):
    peer = capped()
    assert http(f"{peer.url}/v1/predict", bytes(60 << 20))[0] == 413
    assert "unfinished" not in peer.daemon.log


def test_an_answer_without_a_length_ends_an_old_clients_connection(capped):
    peer, body = capped([{"name": "x"}], classes=50), batch([1])
    head = b"POST /v1/predict HTTP/1.0\r\nConnection: keep-alive\r\nContent-Length: %d\r\n\r\n"
    with peer.send(head % len(body) + body) as sock, sock.makefile("rb") as answer:
        assert len(json.loads(answer.read().partition(b"\r\n\r\n")[2])["predictions"]) == 10_000


def test_a_restart_takes_no_more_memory_than_the_peer_ran_in(processes, tmp_path):
    task, rng = tmp_path / "task.toml", random.Random(0)
    task.write_text(make_task(features=[{"name": f"x{n}"} for n in range(50)]).to_toml())

    daemon = processes.daemon(task, "state").ready()
    records = [
        {"features": [rng.random() for _ in range(50)], "label": "small"} for _ in range(500)
    ]
    for _ in range(30):
        assert http(f"{daemon.url}/v1/records", {"records": records})[0] == 200
    ran_in = mebibytes(daemon, "VmRSS")
    daemon.terminate()
    daemon.wait()
    again = processes.daemon(task, "state").ready()
    assert again.status()["records"] == 15_000
    assert mebibytes(again, "VmHWM") < 1.15 * ran_in
