"""Small tasks and made-up records."""

import random

from gossip_learning.protocol.node import Node
from gossip_learning.protocol.task.compiled import CompiledTask
from gossip_learning.protocol.task.schema import Task
from gossip_learning.protocol.wire import address
from gossip_learning.testbed.data.dataset import Dataset

TALL = {"height": 195, "weight": 95}
SHORT = {"height": 150, "weight": 50}


def make_task(**changes):
    features = [
        {"name": "height", "kind": "number", "range": [100, 250]},
        {"name": "weight", "kind": "number", "range": [20, 200]},
    ]
    label = {"name": "size", "classes": ["small", "large"]}
    return Task.from_dict({"name": "people", "label": label, "features": features} | changes)


def people(count, seed=0):
    """Alternately small and large, and well apart."""
    rng = random.Random(seed)
    return [
        {
            "features": {name: rng.gauss(mean, 6) for name, mean in (SHORT, TALL)[n % 2].items()},
            "label": ("small", "large")[n % 2],
        }
        for n in range(count)
    ]


def dataset_of(task, records, held_out=100):
    return Dataset(task, [[record] for record in records[held_out:]], records[:held_out])


def crowd(peers, **changes):
    return dataset_of(make_task(**changes), people(peers + 100))


def at(number):
    return address.pack("127.0.0.1", 1000 + number)


def make_node(number=0, task=None, records=(), knows=(), now=0.0, **options):
    compiled = CompiledTask(task or make_task())
    node = Node(compiled, random.Random(number), now, **options)
    node.trainer.set_examples([compiled.encoder.example(record) for record in records])
    node.membership.introduce([at(other) for other in knows], int(now * 1000))
    return node


def ages_in_view(node, now):
    """Pairs of an address and its age in milliseconds, freshest first."""
    view = node.membership.view
    entries = view.entries(view.addresses(), now)
    return [(entry[:-4], int.from_bytes(entry[-4:])) for entry in entries]


def errors(result):
    return {point["cycle"]: point["error"] for point in result["curve"]}
