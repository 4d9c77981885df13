"""Which model answers a device's questions: the swarm's, its own, or none yet."""

import math

import pytest

from gossip_learning.protocol.optimiser import schedule
from gossip_learning.protocol.optimiser.trainer import MaskedTrainer
from gossip_learning.protocol.overlay.reach import SILENT_CYCLES
from gossip_learning.protocol.per_peer import ONE
from support.tasks import SHORT, TALL, answers, exchange, joiners, make_node, make_task, people

RIGHT = ["small", "large"]


@pytest.mark.parametrize("learner", ["auto", "mlp"])
def test_a_lone_peer_predicts_at_once(learner):
    node = make_node(task=make_task(learner={"name": learner}), records=people(2), is_new=True)
    node.tick(0)
    assert answers(node, SHORT, TALL) == RIGHT
    assert node.trainer.sharing == "waiting"


def test_a_peer_whose_contact_never_answers_waits_a_while_first():
    [node] = joiners(people(2), first=1, each=2)
    node.expect_company()
    exchange([node], range(SILENT_CYCLES), lambda *_: True)
    assert not node.trainer.predictor().age
    exchange([node], [SILENT_CYCLES], lambda *_: True)
    assert answers(node, SHORT, TALL) == RIGHT


def test_in_a_swarm_a_peer_has_no_answer_until_the_model_is_worth_asking():
    nodes = joiners(people(12))
    for node in nodes:
        node.expect_company()
    exchange(nodes, range(20))
    assert all(node.trainer.predictor(early=True).age for node in nodes)
    assert not any(node.trainer.predictor().age for node in nodes)
    for now in range(20, 20 + int(schedule.YOUNG)):
        exchange(nodes, [now])
        ready = [node for node in nodes if node.trainer.predictor().age]
        assert all(answers(node, SHORT, TALL) == RIGHT for node in ready)
    assert ready == nodes


def test_in_a_waiting_swarm_only_a_peer_that_has_seen_two_labels_answers():
    nodes = [
        make_node(n, records=people(count), knows=[1 - n], is_new=True)
        for n, count in enumerate([1, 2])
    ]
    exchange(nodes, range(2 * SILENT_CYCLES))
    assert not nodes[0].trainer.predictor().age
    assert answers(nodes[1], SHORT, TALL) == RIGHT


def test_a_peer_with_many_records_answers_all_along_and_ends_with_the_swarms_model():
    nodes = joiners(people(40), each=20)
    nodes[0].trainer.set_examples([*map(nodes[0].compiled.encoder.example, people(20))])
    for now in range(schedule.GROWN + 10):
        exchange(nodes, [now])
        assert answers(nodes[0], SHORT, TALL) == RIGHT
    assert not nodes[0].trainer.own


def test_an_erased_record_leaves_no_trace_in_the_own_model():
    def model(node):
        exchange([node], range(5, 40))
        return node.trainer.predictor().freshest.weights

    records = people(4)
    erased, never = (make_node(records=held, is_new=True) for held in (records, records[:3]))
    exchange([erased], range(5))
    erased.trainer.set_examples([*map(erased.compiled.encoder.example, records[:3])], changed=1)
    erased.trainer.unlearn()
    assert model(erased).tolist() == model(never).tolist()


def test_a_peer_shows_the_swarms_error_only_once_it_answers_from_that_model():
    nodes = joiners(people(900), each=300)
    trainer, hidden = nodes[0].trainer, 0
    for now in range(schedule.GROWN + 10):
        exchange(nodes, [now])
        error = trainer.swarm(ONE)[2]
        assert math.isnan(error) or not trainer.own
        hidden += math.isnan(error) and not math.isnan(MaskedTrainer.swarm(trainer, ONE)[2])
    assert hidden
    assert error < 0.1
