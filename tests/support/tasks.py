"""Small tasks and made-up records."""

import random
from dataclasses import replace

import numpy as np

from gossip_learning.protocol.learners import learner_class
from gossip_learning.protocol.node import Node
from gossip_learning.protocol.task.compiled import CompiledTask
from gossip_learning.protocol.task.schema import Task
from gossip_learning.protocol.task.typical import lacking_units, with_typical, without_typical
from gossip_learning.protocol.wire import address, message
from gossip_learning.testbed.data.dataset import Dataset
from gossip_learning.testbed.data.offline import with_units

TALL = {"height": 195, "weight": 95}
SHORT = {"height": 150, "weight": 50}
ABOUT_ONE = (-1.5, 1.5)


def make_task(**changes):
    """Numbers that are given without units are taken to be of about the size of 1."""
    features = [
        {"name": "height", "kind": "number", "typical": [140, 205], "range": [100, 250]},
        {"name": "weight", "kind": "number", "typical": [40, 105], "range": [20, 200]},
    ]
    label = {"name": "size", "classes": ["small", "large"]}
    task = Task.from_dict({"name": "people", "label": label, "features": features} | changes)
    lacking = lacking_units(task) if learner_class(task.learner.name).is_model else []
    about_one = {each.name: [ABOUT_ONE] for each in lacking if each is not task.label}
    return with_typical(task, about_one, ABOUT_ONE if task.label in lacking else None)


def measured(dataset):
    """With `typical` values from its records, as the testbed gives a table, whatever its ranges."""
    tables = without_typical(dataset.task).to_dict()
    ranges = [each.pop("range", None) for each in (tables["label"], *tables["features"])]
    tables = with_units(Task.from_dict(tables), dataset.train).to_dict()
    for each, bounds in zip((tables["label"], *tables["features"]), ranges, strict=True):
        each |= {"range": bounds} if bounds else {}
    return replace(dataset, task=Task.from_dict(tables))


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


def ring(count, seed=0):
    """Half are small, and lie within a circle. The others surround them."""
    points = np.random.default_rng(seed).normal(size=(count, 2))
    return [
        {"features": [170 + 9 * a, 70 + 9 * b], "label": ("small", "large")[a * a + b * b > 1.4]}
        for a, b in points.tolist()
    ]


def xor(count, seed=0):
    """Large are those whose two numbers lie on the same side of the middle."""
    points = np.random.default_rng(seed).uniform(-1, 1, (count, 2))
    return [
        {"features": [170 + 30 * a, 70 + 30 * b], "label": ("small", "large")[a * b > 0]}
        for a, b in points.tolist()
    ]


def dataset_of(task, records, held_out=100):
    return measured(Dataset(task, [[record] for record in records[held_out:]], records[:held_out]))


def crowd(peers, **changes):
    return dataset_of(make_task(**changes), people(peers + 100))


def at(number):
    return address.pack("127.0.0.1", 1000 + number)


def make_node(number=0, task=None, records=(), knows=(), now=0.0, is_new=False, **options):
    """Unless it `is_new`, it sends whatever model it has, and asks for none."""
    compiled = CompiledTask(task or make_task())
    node = Node(compiled, random.Random(number), now, **options)
    node.trainer.set_examples([compiled.encoder.example(record) for record in records])
    node.overlay.introduce([at(other) for other in knows], int(now * 1000))
    if not is_new:
        node.trainer.go_first()
    return node


def estimates(node):
    """The swarm's peers, records and error, as the status shows them."""
    peers, records, error = node.trainer.swarm(node.row)
    return round(peers), round(records), None if np.isnan(error) else error


def answers(node, *instances):
    predictions = node.trainer.predictor().predict(node.compiled.encoder.rows(instances))
    return [each["label"] for each in predictions]


def model_age(node):
    """Of the swarm's model, as the node has it."""
    return int(node.trainer.cache.snapshots(1, node.row)[0].age[-1])


def hear_census(node, packed):
    node.trainer.hear(0, node.row, node.trainer.census.unpack(packed))


def everyone(simulation):
    """One trainer with a row for each peer."""
    return simulation.population.trainers


def ages_in_view(node, now):
    """Pairs of an address and its age in milliseconds, freshest first."""
    view = node.overlay.view
    entries = view.entries(view.addresses(), now)
    return [(entry[:-4], int.from_bytes(entry[-4:])) for entry in entries]


def exchange(nodes, cycles, blocked=lambda source, target, is_reply: False):
    """Gossip among nodes, each at its place in the list. Returns the messages that were sent."""
    places, sent = {at(number): node for number, node in enumerate(nodes)}, []
    for now in cycles:
        for place, node in places.items():
            pending = [(place, *each, False) for each in node.tick(now)]
            while pending:
                source, target, datagram, is_reply = pending.pop(0)
                body = node.framer.unwrap(datagram)
                sent.append((source, message.unpack(body, node.compiled.layout.codecs)))
                if target in places and not blocked(source, target, is_reply):
                    replies = places[target].receive(now, datagram, source)
                    pending += [(target, *reply, True) for reply in replies]
    return sent


def joiners(records, task=None, first=0, each=1):
    """New nodes with so many records `each`, whose seed is node 0."""
    count = len(records) // each
    nodes = [make_node(first + n, task, records[n::count], is_new=True) for n in range(count)]
    for node in nodes[not first :]:
        node.overlay.contacts.seeds = [at(0)]
    return nodes


def errors(result):
    return {point["cycle"]: point["error"] for point in result["curve"]}


def sites_csv(folder, opposed=True, change=lambda text: text):
    """Six sites of 40 rows. If they are `opposed`, the last two follow the opposite rule."""
    rng, lines = random.Random(0), ["x,y,site"]
    for row in range(240):
        x, site = rng.choice((-1, 1)) * rng.uniform(0.5, 1.5), row % 6
        lines.append(f"{x:.3f},{'ab'[(x > 0) != (opposed and site > 3)]},town {site}")
    (path := folder / "sites.csv").write_text(change("\n".join(lines) + "\n"))
    return path


def fruit_task(classes, learner="auto", first=()):
    """With each kind of feature that is not hashed. Without `classes` the label is a number."""
    features = [
        {"name": "town", "kind": "category", "values": [*range(100)]},
        {"name": "mass"},
        {"name": "colour", "kind": "category", "values": ["red", "light green", "žlutá"]},
        {"name": "ripe", "kind": "category", "values": [False, True]},
        {"name": "price", "cut": 0.1},
        {"name": "shape", "kind": "vector", "size": 3, "keep": [3, 1]},
    ]
    names = ["apple", "pear", "plum"][:classes]
    label = {"name": "fruit"} | ({"classes": names} if classes else {"kind": "number"})
    return make_task(features=[*first, *features], label=label, learner={"name": learner})


def fruit(count, classes, seed=0):
    """Every third record lacks one of its values."""
    rng, records = random.Random(seed), []
    for n in range(count):
        features = {
            "town": rng.randrange(6),
            "mass": rng.gauss(1, 0.5),
            "colour": rng.choice(["red", "light green", "žlutá"]),
            "ripe": rng.random() < 0.5,
            "price": rng.choice([0, 0.1, 0.2]),
            "shape": [rng.gauss(0, 1) for _ in range(3)],
        }
        size = features["mass"] + features["ripe"] + features["town"] % 2 + features["shape"][0]
        label = ["apple", "pear", "plum"][min(max(int(size), 0), classes - 1)] if classes else size
        lacking = {} if n % 3 else {rng.choice([*features]): None}
        records.append({"features": features | lacking, "label": label})
    return records
