"""Each feature's part of a prediction's score."""

import numpy as np
from typing_extensions import TypedDict

from gossip_learning.protocol.errors import unused
from gossip_learning.protocol.model.formula import Formula
from gossip_learning.protocol.model.slice import Rows
from gossip_learning.protocol.per_peer import Floats, Indices
from gossip_learning.protocol.task.encoder import Encoder

HIDDEN = "(hidden layer)"


class Explanation(TypedDict):
    base: float
    contributions: dict[str, float]


def explanations(encoder: Encoder, model: Formula, rows: Rows) -> list[Explanation]:
    """For each row, the `contributions` and `base` that add up to its highest score."""
    outputs, names = model.scores(rows).argmax(axis=1), list(encoder.places)
    parts = np.sum([_linear_parts(encoder, term, rows, outputs) for term in model.terms], axis=0)
    bases = np.sum([term.bias[outputs] for term in model.terms], axis=0)
    if model.hidden:
        scores = model.hidden.scores(model.standardised(rows.dense))
        names.append(unused(HIDDEN, names))
        parts = np.column_stack([parts, scores[np.arange(len(scores)), outputs]])
    return [
        {"base": base, "contributions": dict(zip(names, row, strict=True))}
        for base, row in zip(bases.tolist(), parts.tolist(), strict=True)
    ]


def _linear_parts(encoder: Encoder, model: Formula, rows: Rows, outputs: Indices) -> Floats:
    """By (row, feature), for each row's output."""
    z = model.standardised(rows.dense)
    starts = np.array([columns.start for columns in encoder.places.values()])
    # The features in the order of their columns, in which the dense ones come first.
    order = starts.argsort()
    dense = order[: len(order) - encoder.sparse_features]
    parts = np.zeros((len(z), len(order)))
    parts[:, dense] = np.add.reduceat(z * model.weights[outputs, : z.shape[1]], starts[dense], 1)
    features = order[starts[order].searchsorted(rows.columns, "right") - 1]
    terms = model.weights[outputs[rows.owners], rows.columns] * rows.values
    np.add.at(parts, (rows.owners, features), terms)
    return parts
