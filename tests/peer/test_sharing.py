"""What real peers send and when, as a relay between them sees it."""

import asyncio
import json
import logging
import random
import re
import shutil
import socket
import threading
from contextlib import AsyncExitStack, suppress

import numpy as np
import pytest

from gossip_learning.peer import Peer
from gossip_learning.protocol.optimiser.schedule import YOUNG
from gossip_learning.protocol.task.compiled import CompiledTask
from gossip_learning.protocol.wire import address, envelope, message
from support.processes import command, eventually, http, refusal, wait_for
from support.tasks import SHORT, TALL, make_node, make_task, people

SMALL, LARGE = people(12)[::2], people(12)[1::2]
# With so many columns, no vector is near a record by chance.
COLUMNS = 40


class Relay:
    """Passes on what peers send `via` it, and keeps a copy."""

    def __init__(self):
        self._sock = socket.socket(type=socket.SOCK_DGRAM)
        self._sock.bind(("127.0.0.1", 0))
        self._sock.settimeout(0.05)
        self.address = f"127.0.0.1:{self._sock.getsockname()[1]}"
        self.seen, self._done = [], threading.Event()
        self._thread = threading.Thread(target=self._forward)
        self._thread.start()

    def close(self):
        self._done.set()
        self._thread.join()
        self._sock.close()

    def _forward(self):
        while not self._done.is_set():
            with suppress(TimeoutError):
                data, source = self._sock.recvfrom(2000)
                target, _, datagram = envelope.unwrap(data)
                self.seen.append((f"127.0.0.1:{source[1]}", datagram))
                wrapped = envelope.wrap(target, address.pack(*source), datagram)
                self._sock.sendto(wrapped, ("127.0.0.1", int.from_bytes(target[-2:])))

    def models(self, task):
        """For each datagram with a model: its sender, whether it is a reply, and the model."""
        reader = make_node(task=task)
        codecs = reader.compiled.layout.codecs
        sent = [(at, message.unpack(reader.framer.unwrap(d), codecs)) for at, d in [*self.seen]]
        return [
            (at, m.kind == message.VIEW, model) for at, m in sent for model in m.slices.values()
        ]


@pytest.fixture
def relay():
    relay = Relay()
    yield relay
    relay.close()


def peer(period=0.005, **settings):
    return Peer(make_task(period=period), **{"listen": "127.0.0.1:0", "capacity": 40} | settings)


def labels(asked):
    return [each["label"] for each in asked.predict([SHORT, TALL])]


async def hear_more(listener, count):
    received = listener.status()["received"]
    await eventually(lambda: listener.status()["received"] > received + count)


class Ward:
    """Daemons with one record each, behind the relay."""

    def __init__(self, processes, relay, **learner):
        features = [{"name": "x", "kind": "vector", "size": COLUMNS, "typical": [-2, 4]}]
        self.task = make_task(features=features, learner=learner, period=0.05)
        self._processes, self._relay, self._rng = processes, relay, random.Random(0)
        self._file = processes.folder / "task.toml"
        self._file.write_text(self.task.to_toml())
        self.held = {}

    def start(self):
        number, values = len(self.held), [self._rng.gauss(1, 2) for _ in range(COLUMNS)]
        record = {"features": values, "label": ("small", "large")[number % 2]}
        (path := self._file.with_name(f"{number}.json")).write_text(json.dumps(record))
        options = ["--records", path, "--via", self._relay.address]
        options += [f"--join={seed.address}" for seed in [*self.held][:1]]
        daemon = self._processes.daemon(self._file, str(number), *options).ready()
        self.held[daemon] = np.array(values)
        wait_for(lambda: not number or daemon.status()["received"])
        return daemon

    def cosines(self):
        """For each model that was sent, how near its rows come to its sender's record."""
        units, found = CompiledTask(self.task).layout.units, []
        held = {daemon.address: raw for daemon, raw in self.held.items()}
        for sender, _, model in self._relay.models(self.task):
            rows, record = model.weights[:, :COLUMNS], [held[sender], units.values(held[sender])]
            lengths = np.outer(np.linalg.norm(rows, axis=1), np.linalg.norm(record, axis=1))
            found.append(np.max(abs(np.inner(rows, record)) / (lengths + 1e-30)))
        return found


@pytest.mark.system
def test_no_datagram_holds_its_senders_record_though_the_daemons_start_one_by_one(processes, relay):
    ward = Ward(processes, relay)
    first = ward.start()
    assert http(f"{first.url}/v1/predict", {"instances": [[0] * COLUMNS]})[0] == 200
    for _ in range(8):
        ward.start()
    wait_for(lambda: first.status()["estimated_records"] == 9)
    assert not relay.models(ward.task)
    ward.start()
    wait_for(lambda: first.status()["sharing"] == "learning")
    for _ in range(2):  # these are served a young model
        ward.start()
    wait_for(lambda: all(each.status()["sharing"] != "waiting" for each in ward.held))
    enough = len(relay.seen) + 600
    wait_for(lambda: len(relay.seen) > enough)

    senders, are_replies, _ = zip(*relay.models(ward.task), strict=True)
    assert (len(set(senders)), set(are_replies)) == (12, {False, True})
    assert max(ward.cosines()) < 0.9


@pytest.mark.system
def test_without_masks_the_same_relay_finds_a_record(processes, relay):
    ward = Ward(processes, relay, mask=0)
    ward.start()
    ward.start()
    wait_for(lambda: len(ward.cosines()) > 10)
    assert max(ward.cosines()) > 0.99


async def test_a_lone_peer_predicts_at_once_and_shows_its_model_to_no_other(relay):
    async with peer(via=relay.address) as lone:
        await lone.teach_many(people(9))
        assert labels(lone) == ["small", "large"]
        async with peer(via=relay.address, join=lone.address) as asker:
            await hear_more(asker, 100)
            assert (asker.model_age, labels(lone)) == (0, ["small", "large"])
            assert not relay.models(make_task())

            # With enough records the swarm begins, and from nothing.
            await lone.teach_many(people(30))
            await eventually(lambda: asker.model_age)
            assert labels(asker) == ["small", "large"]
    first = relay.models(make_task())[0][2]
    assert (first.age, first.weights[0].any()) == (1, False)


async def test_a_peer_in_a_swarm_answers_503_until_its_model_is_worth_asking():
    async def ask(path, body=None):
        return await asyncio.to_thread(http, asked.url + path, body)

    async def start_others(stack):
        for records in (SMALL, LARGE):
            other = await stack.enter_async_context(peer(0.01, join=asked.address))
            await other.teach_many(records)

    question = {"instances": [SHORT, TALL]}
    async with peer(0.01, http="127.0.0.1:0") as asked:
        async with AsyncExitStack() as stack:
            await start_others(stack)
            await eventually(lambda: asked._models.early().age)
        assert 0 < (await ask("/v1/model?early=true"))[1]["model_age"] < YOUNG
        for request in [("/v1/predict", question), ("/readyz",), ("/v1/model",)]:
            status, answer = await ask(*request)
            assert (status, "ten records" in answer["error"]) == (503, True)
        async with AsyncExitStack() as stack:
            await start_others(stack)
            await eventually(lambda: asked.model_age)
        answer = (await ask("/v1/predict", question))[1]
    assert answer["model_age"] >= YOUNG
    assert [each["label"] for each in answer["predictions"]] == ["small", "large"]


@pytest.mark.system
async def test_a_swarm_waits_learns_and_rests_and_only_changed_records_wake_it(tmp_path, caplog):
    def logged():
        return re.findall(r"sharing: (\w+)", caplog.text)

    def sharing():
        return {each.status()["sharing"] for each in (one, other)}

    async def rests():
        await eventually(lambda: sharing() == {"resting"})
        await hear_more(one, 30)
        await eventually(lambda: sharing() == {"resting"})
        return one.model_age

    caplog.set_level(logging.INFO)
    state = tmp_path / "state"
    async with peer(0.003) as one:
        await one.teach_many(SMALL)
        async with peer(0.003, state=state, join=one.address) as other:
            await eventually(lambda: one.status()["received"] > 30 and len(logged()) == 2)
            assert sharing() == {"waiting"}
            await other.teach_many(each | {"id": n} for n, each in enumerate(LARGE))
            await eventually(lambda: sharing() == {"learning"})
            age = await rests()
            await eventually(lambda: logged().count("resting") >= 2)
            assert [*dict.fromkeys(logged())] == ["waiting", "learning", "resting"]

        async with peer(0.003, state=state, listen=other.address) as other:
            assert sharing() == {"resting"}
            await other.teach(**LARGE[0], id=0)
            await hear_more(other, 200)
            assert (sharing(), one.model_age) == ({"resting"}, age)

            for name in (0, "new"):
                await other.teach(TALL, "large", id=name)
                await eventually(lambda: sharing() == {"learning"})
                assert age + 50 < (age := await rests())

            await other.forget("new")
            async with other._persistence._changing:  # as if it crashed before its next save
                crashed = shutil.copytree(state, tmp_path / "crashed")
        async with peer(0.003, state=crashed, listen=other.address) as other:
            assert other.status()["sharing"] != "resting"


def test_a_task_without_units_is_refused_with_the_line_to_add(processes, tmp_path):
    line, task = '{ name = "mass" }', tmp_path / "task.toml"
    task.write_text(f'name = "fruit"\nlabel = {{ classes = [0, 1] }}\nfeatures = [{line}]\n')
    said = refusal(command("gossip-peer", "run", "--task", task, "--state", tmp_path / "state"))
    assert not (tmp_path / "state").exists()
    mended = re.search(r"\{.*\}", said)[0].replace("LOW", "30").replace("HIGH", "220")
    task.write_text(task.read_text().replace(line, mended))
    daemon = processes.daemon(task, "state").ready()
    assert http(f"{daemon.url}/v1/task")[1]["features"][0]["typical"] == [30, 220]
