"""Made-up tables with the kinds of column that real ones have. A seed decides everything."""

import numpy as np

from gossip_learning.testbed.data.dataset import Dataset
from support.tasks import make_task, measured

TEST_ROWS = 1000
KINDS = ("plain", "correlated", "mostly zero", "long-tailed", "category", "hashed")
# With more, a table of a few hundred rows would have more weights than records.
MAX_HASHED = 2


def generated(seed, columns, records, classes, peers=None, learner="auto"):
    """A linear rule with noise, over about so many columns. No `classes` means a number.

    Each table mixes the kinds in its own proportions, and in some a tenth of the cells are missing.
    """
    rng, rows = np.random.default_rng(seed), records + TEST_ROWS
    mixture, missing = rng.dirichlet(np.full(len(KINDS), 0.7)), rng.choice([0, 0.1])
    shared = rng.normal(size=(rows, 3))
    features, cells, scores = [], [], np.zeros((rows, max(classes, 1)))
    while columns > 0:
        kind = rng.choice(KINDS, p=mixture)
        if kind == "hashed" and sum("buckets" in feature for feature in features) == MAX_HASHED:
            kind = "category"
        if kind in ("category", "hashed"):
            count = 100 if kind == "hashed" else int(rng.integers(2, max(min(columns, 40), 2) + 1))
            feature, values, effects = _category(rng, rows, count, kind, scores.shape[1])
        else:
            feature, values, effects = _number(rng, shared, kind, scores.shape[1])
        is_missing = rng.random(rows) < missing
        features.append({"name": f"{kind} {len(features)}", **feature})
        cells.append(np.where(is_missing, None, values).tolist())
        scores += effects * ~is_missing[:, None]
        columns -= len(feature.get("values", "1"))
    labels = _labels(rng, (scores - scores.mean(axis=0)) / scores.std(), classes)
    table = [{"features": x, "label": y} for *x, y in zip(*cells, labels.tolist(), strict=True)]
    label = {"classes": [*range(classes)]} if classes else {"kind": "number"}
    task = make_task(features=features, label=label, learner={"name": learner})
    shares = [table[peer : records : peers or records] for peer in range(peers or records)]
    return measured(Dataset(task, shares, table[records:]))


def _category(rng, rows, count, kind, outputs):
    """The n-th value is n times as rare as the first."""
    odds = 1 / np.arange(1, count + 1)
    values = rng.choice(count, rows, p=odds / odds.sum())
    feature = {"buckets": 256} if kind == "hashed" else {"values": [*range(count)]}
    return {"kind": "category", **feature}, values, rng.normal(size=(count, outputs))[values]


def _number(rng, shared, kind, outputs):
    x = rng.normal(size=len(shared))
    if kind == "correlated":
        x = shared[:, rng.integers(shared.shape[1])] + rng.choice([0.1, 0.5]) * x
    elif kind == "mostly zero":
        x = np.exp(x / 2) * (rng.random(len(x)) < rng.choice([0.02, 0.1]))
    elif kind == "long-tailed":
        x = np.exp(rng.uniform(0.7, 1.3) * x)
    unit = 10.0 ** rng.integers(-3, 6)
    values = unit * (x + rng.choice([0, 0, 100]))
    return {"kind": "number"}, values, np.outer(x / x.std(), rng.normal(size=outputs))


def _labels(rng, scores, classes):
    if classes:
        return (rng.uniform(1, 3) * scores + rng.gumbel(size=scores.shape)).argmax(axis=1)
    noisy = scores[:, 0] + rng.normal(0, rng.choice([0.2, 0.5, 1.5]), len(scores))
    return 10.0 ** rng.integers(-2, 6) * (noisy + rng.normal(0, 10))


AWKWARD = ("rare flag", "long tail", "difference", "broken feature", "broken label")


def awkward(kind, peers, records=600, learner="auto"):
    """A number that is the sum of three columns, of which the last is of that kind."""
    rng, rows = np.random.default_rng(0), records + TEST_ROWS
    x, noise = rng.normal(size=(rows, 3)), rng.normal(0, 0.3, rows)
    if kind == "rare flag":
        x[:, 2] = 50.0 * (np.arange(rows) % 200 == 7)
    elif kind == "long tail":
        x[:, 2] = rng.lognormal(0, 2, rows)
    elif kind == "difference":
        x[:, 1:] += rng.normal(0, 20, (rows, 1)) * [1, -1]
    labels = x.sum(axis=1) + noise
    if "broken" in kind:
        (x[:, 2] if "feature" in kind else labels)[[10, 201]] = 1e12
    table = [{"features": a, "label": b} for a, b in zip(x.tolist(), labels.tolist(), strict=True)]
    features = [{"name": f"x{n}"} for n in range(3)]
    task = make_task(features=features, label={"kind": "number"}, learner={"name": learner})
    shares = [table[peer:records:peers] for peer in range(peers)]
    return measured(Dataset(task, shares, table[records:]))
