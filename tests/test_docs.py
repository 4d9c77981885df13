"""What the manual says of the wire, of the model and of the tree."""

import asyncio
import configparser
import hashlib
import json
import re
import zlib

import msgpack
import numpy as np
import pytest

from gossip_learning.peer import Peer, check_learner
from gossip_learning.protocol.optimiser.share import Share
from gossip_learning.protocol.task.compiled import CompiledTask
from gossip_learning.protocol.task.schema import Task
from gossip_learning.protocol.wire import address, message
from gossip_learning.protocol.wire.keys import Keyring, key_id
from support.manual import block, blocks
from support.processes import ROOT, http
from support.tasks import ages_in_view, at, make_node


def example(page, language, number=0):
    return [each.text for each in blocks(page) if each.language == language][number]


def vectors():
    parser = configparser.ConfigParser()
    parser.read_string("[v]\n" + example("wire-format.md", "ini"))
    return {name: bytes.fromhex(text) for name, text in parser["v"].items()}


@pytest.mark.parametrize("form", ["plain", "sealed"])
def test_the_wire_vectors_are_what_a_node_writes_and_reads(form):
    vector = vectors()
    task = Task.from_toml(example("wire-format.md", "toml"))
    covered = msgpack.packb(json.loads(example("wire-format.md", "json")))
    assert task.fingerprint() == hashlib.sha256(covered).digest()[:8] == vector["fingerprint"]
    assert key_id(vector["key"]) == vector["key_id"]

    keyring = Keyring([vector["key"]], vector["salt"]) if form == "sealed" else None
    node = make_node(task=task, keyring=keyring)
    to, other = (address.pack("127.0.0.1", port) for port in (7470, 7475))
    head, entries = (message.MODEL, 7, 1, 0, 1000, to, b""), [other + (40).to_bytes(4)]
    weights = np.array([[1, 2, -0.5], [0, 0.25, 0]], np.float32)
    slices = [node.compiled.layout.codecs[0].pack(0, Share(5, weights, 0.5, 4.5, 0.25))]
    assert message.pack(head, entries, slices, 1000) == vector["body"]
    assert node.framer.wrap(vector["body"]) == vector[form]

    node.receive(1, vector[form], at(1))
    assert ages_in_view(node, 1000) == [(at(1), 0), (other, 40)]
    np.testing.assert_allclose(node.trainer.holding.own.weights[0], weights, atol=1e-4)


def test_the_request_among_the_vectors_means_what_the_page_says():
    node = make_node(task=Task.from_toml(example("wire-format.md", "toml")))
    request = message.unpack(vectors()["request"], node.compiled.layout.codecs)
    assert (request.kind, request.wanted, request.period) == (
        message.MODEL_AND_JOIN,
        range(1),
        1000,
    )
    assert request.slices[0].fields()[2:] == [0.5, 4.5, 0.25]
    count = node.trainer.census.unpack(request.estimates[0])
    assert count[:5].tolist() == [9, 0, 0, (1 + 2500) * 256 + 3, 0]


def test_hidden_units_start_as_the_page_says():
    task = Task.from_toml(example("wire-format.md", "toml") + 'learner = { name = "mlp" }')
    first = CompiledTask(task).layout.first[3:].reshape(32, 4)[:2]
    np.testing.assert_allclose(first, json.loads(example("wire-format.md", "json", 1)), atol=1e-4)


def test_parameters_give_the_scores_that_the_page_says():
    table = Task.from_toml(example("wire-format.md", "toml")).to_dict()
    table["features"] += [
        {"name": "colour", "kind": "category", "values": ["red", "green", "blue"]},
        {"name": "note", "kind": "text", "buckets": 4},
    ]
    compiled = CompiledTask(Task.from_dict(table | {"learner": {"name": "mlp", "hidden": 4}}))
    x = np.array([(180 - 170) * 3.29 / 40, 5, 0, 2, 0, *5 * np.eye(4)[zlib.crc32(b"crisp") % 4]])
    parameters = np.random.default_rng(0).normal(size=10 + 4 * 7)
    units = parameters[10:].reshape(4, 7)
    hidden = (abs(units[:, :5] @ x[:5] + units[:, 5]) - 0.6) * 10 / 2 @ units[:, 6]
    rows = compiled.encoder.rows([[180, 500, "green", "crisp"]])
    score = compiled.layout.formula(parameters).scores(rows).item()
    assert score == pytest.approx(parameters[:9] @ x + parameters[9] + hidden)


@pytest.mark.parametrize("label", [["apple", "pear"], ["apple", "pear", "plum"], None], ids=str)
@pytest.mark.parametrize("learner", ["auto", "mlp", "adaline"])
async def test_the_recipe_predicts_what_the_peer_does(learner, label):
    exec(block("api.md", "def scores").text, recipe := {})
    table = Task.from_toml(example("tasks.md", "toml")).to_dict() | {"learner": {"name": learner}}
    number = {"kind": "number", "typical": [0, 8]}
    task = Task.from_dict(table | {"label": {"classes": label} if label else number})
    colours = {"red": [1, 0, 0], "green": [0, 1, 0], "yellow": [0, 0, 1]}
    async with Peer(task, capacity=9, listen="127.0.0.1:0", http="127.0.0.1:0", period=999) as peer:
        for n, colour in enumerate([*colours] * 3):
            await peer.teach(
                [n / 9, colour, "crisp" * (n % 2)], label[n % len(label)] if label else n
            )
        model = (await asyncio.to_thread(http, f"{peer.url}/v1/model"))[1]
        assert ("hidden" in model) == (learner == "mlp")
        for mass in (0.3, 4, 1e9, None):
            note = np.arange(1024) == zlib.crc32(b"crisp") % 1024
            given = mass or (np.nan if model["clip"] else 0)
            found = recipe["scores"](model, [given, *colours["green"], *note])
            [answer] = peer.predict([[mass, "green", "Crisp"]])
            assert found.max() == pytest.approx(answer["score"])
            found = recipe["scores"](peer.model(personal=True), [given, *colours["green"], *note])
            [answer] = peer.predict([[mass, "green", "Crisp"]], personal=True)
            assert found.max() == pytest.approx(answer["score"])


@pytest.mark.usefixtures("own_registry")
def test_the_guides_learners_pass_the_check():
    simple, batched = (example("plugins.md", "python", number) for number in (0, 1))
    names = {"__name__": "guide"}
    for code in (simple, batched):
        exec(code, names)
        check_learner(names.pop("Perceptron"))


def test_the_tree_shows_what_exists_and_every_folder_of_code():
    shown, path = set(), []
    for indent, name in re.findall(r"^( *)(\S+)", example("architecture.md", "text"), re.MULTILINE):
        path[len(indent) // 4 :] = [name]
        shown.add(ROOT.joinpath(*path))
    assert all(entry.exists() for entry in shown)
    for top in ("protocol", "readers", "peer", "testbed"):
        assert {module.parent for module in (ROOT / top).rglob("*.py")} <= shown
