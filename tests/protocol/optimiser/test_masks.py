"""What a peer's datagrams show of its records."""

import numpy as np
import pytest

from gossip_learning.protocol.optimiser import descent, schedule
from gossip_learning.protocol.wire import message
from support.datagrams import fields, frame, slice_of
from support.tasks import SHORT, TALL, answers, at, exchange, joiners, make_node, make_task, people

KINDS = {
    "numbers": (
        [{"name": "x", "kind": "vector", "size": 60}],
        lambda rng: rng.normal(size=60).tolist(),
    ),
    "categories": (
        [{"name": f"c{n}", "kind": "category", "values": [*range(10)]} for n in range(6)],
        lambda rng: rng.integers(10, size=6).tolist(),
    ),
    "text": (
        [{"name": "t", "kind": "text", "buckets": 64}],
        lambda rng: [" ".join(map(str, rng.integers(100, 999, 5)))],
    ),
}


def direction(node):
    """Of its one record, in the task's units."""
    blocks = node.trainer.records.blocks(node.row)
    x = np.hstack([block.dense(block.span.width) for block in blocks])[0]
    return x / np.linalg.norm(x)


def cosines(kind, learner):
    """With the sender's record, for a listener that knows all else, the momentum too."""
    (features, drawn), rng = KINDS[kind], np.random.default_rng(0)
    records = [{"features": drawn(rng), "label": ("small", "large")[n % 2]} for n in range(10)]
    task, found = make_task(features=features, learner=learner), []
    nodes = [make_node(n, task, [one], {*range(10)} - {n}) for n, one in enumerate(records)]
    layout = nodes[0].compiled.layout
    for now in range(8):
        for number, node in enumerate(nodes):
            before = node.trainer.holding.own[node.row]
            momentum = descent.momentum(descent.Crowd(10, 1, before.maturity, 0.5, 1, 1))
            descent.advance(weights := before.weights.copy(), momentum)
            [(target, datagram)] = node.tick(now)
            [sent] = message.unpack(node.framer.unwrap(datagram), layout.codecs).slices.values()
            if sent.age > before.age:
                added = layout.by_column([sent.weights[1] - weights[1]])[0]
                found.append(abs(added @ direction(node)) / np.linalg.norm(added))
            nodes[int.from_bytes(target[4:]) - 1000].receive(now, datagram, at(number))
    assert len(found) > 70
    return found


@pytest.mark.parametrize("learner", [{"name": "auto"}, {"name": "mlp", "hidden": 1}], ids=str)
@pytest.mark.parametrize("kind", KINDS)
def test_every_step_is_masked_and_would_otherwise_be_the_record(kind, learner):
    masked = cosines(kind, learner)
    assert max(masked) < 0.6
    assert np.mean(masked) < 0.2
    assert np.median(cosines(kind, learner | {"mask": 0})) > 0.8


@pytest.mark.parametrize("peers", [2, 9])
def test_a_swarm_sends_no_model_until_it_has_ten_records(peers):
    records = people(schedule.FEWEST_RECORDS)
    nodes = [make_node(n, None, records[n:9:peers], is_new=True) for n in range(peers)]
    for node in nodes[1:]:
        node.overlay.set_seeds([at(0)])
    assert not any(sent.slices for _, sent in exchange(nodes, range(40)))
    assert {node.trainer.sharing for node in nodes} == {"waiting"}
    more = [*records[:9:peers], records[9]]
    nodes[0].trainer.set_examples([*map(nodes[0].compiled.encoder.example, more)], 1)
    assert any(sent.slices for _, sent in exchange(nodes, range(40, 60)))
    assert {node.trainer.sharing for node in nodes} == {"learning"}


def test_without_masks_it_does_not_wait():
    nodes = joiners(people(2), make_task(learner={"mask": 0}))
    exchange(nodes, range(50))
    assert [answers(node, SHORT, TALL) for node in nodes] == [["small", "large"]] * 2


def heard(node, now, source=1, **changes):
    """The slices of the node's reply to a datagram."""
    body = fields(serial=now, sender=source, stamp=1000 * now, v4=b"", **changes)
    replies = node.receive(now, frame(body, node.compiled.task), at(source))
    codecs = node.compiled.layout.codecs
    opened = [message.unpack(node.framer.unwrap(reply), codecs) for _, reply in replies]
    return [share for reply in opened for share in reply.slices.values()]


def asked(node, now, **changes):
    return heard(node, now, 2, kind=1, slices=[], wanted=[0, 1], padding=bytes(400), **changes)


def test_asking_then_sending_a_model_and_asking_again_shows_nothing_of_the_record():
    """Peers with opposite records give the very same replies, while their messages differ."""
    replies, messages = [], []
    for record in people(2):
        node, seen = make_node(records=[record], knows=[5]), []
        for now in range(6):
            heard(node, now, slices=[slice_of(5 + now, (now / 50, 0.1, 0, 0, 0.01, 0))])
            [(_, sent)] = exchange([node], [now], lambda *_: True)
            seen += asked(node, now)
        replies.append([share.fields() for share in seen])
        messages.append(sent.slices[0].weights)
    assert len(replies[0]) == 6
    np.testing.assert_equal(*replies)
    assert not np.allclose(*messages)


def test_a_peer_with_nobody_to_send_to_serves_one_masked_message_a_cycle():
    node = make_node(records=people(1))
    for now in range(3):
        asked(node, now, advertised=at(0))
        node.tick(now)
    [first], [again] = (asked(node, now, advertised=at(0)) for now in (3, 4))
    np.testing.assert_equal(first.fields(), again.fields())
    np.testing.assert_allclose(first.weights, node.trainer.holding.sent.weights[0], 1e-5)
    assert not np.allclose(first.weights, node.trainer.holding.own.weights[0], atol=1e-3)


def test_asking_more_often_brings_no_more_models():
    node = make_node(knows=range(1, 21))
    node.tick(0)
    heard(node, 0)
    requests = (
        fields(serial=n, kind=1, slices=[], wanted=[0, 1], padding=bytes(400)) for n in range(50)
    )
    replies = [reply for body in requests for _, reply in node.receive(0, frame(body), at(2))]
    opened = [message.unpack(node.framer.unwrap(r), node.compiled.layout.codecs) for r in replies]
    assert len(opened) == 50
    assert 0 < sum(bool(reply.slices) for reply in opened) <= 8


def test_a_lone_peer_predicts_but_neither_sends_nor_serves_what_it_learned():
    node = make_node(records=people(40), is_new=True)
    exchange([node], range(10))
    assert answers(node, SHORT, TALL) == ["small", "large"]
    assert not asked(node, 10)
    other = make_node(1, knows=[0], is_new=True)
    sent = [m for source, m in exchange([node, other], range(11, 30)) if source == at(0)]
    first = next(each.slices[0] for each in sent if each.slices)
    assert first.age <= 2
    assert not first.weights[0].any()
    assert answers(node, SHORT, TALL) == ["small", "large"]


@pytest.mark.parametrize(("mask", "least", "most"), [(1, 0.5, 0.7), (0, 1, 1)])
def test_the_loss_in_a_message_does_not_show_a_label(mask, least, most):
    """The model says "large". Guess that a peer whose loss is the higher holds a "small"."""
    task, losses = make_task(learner={"mask": mask}), {"small": [], "large": []}
    for seed in range(120):
        label = [*losses][seed % 2]
        node = make_node(seed, task, [{"features": TALL, "label": label}], knows=[5])
        heard(node, 0, slices=[slice_of(100, (2, 2, 0, 0, 0, 0), maturity=100)])
        [(_, sent)] = exchange([node], [0], lambda *_: True)
        assert sent.estimates[1] == b""
        losses[label].append(sent.slices[0].loss)
    small, large = map(np.array, losses.values())
    middle = (small.mean() + large.mean()) / 2
    assert least <= np.mean([*(small > middle), *(large < middle)]) <= most
