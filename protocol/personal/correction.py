"""Corrects the swarm's model by a peer's own records, with nothing to tune.

Several linear corrections are fitted, from a slight shift of the bias to a model that ignores the
swarm's. The result is the mean of them all and of no correction. Each counts by how well it
predicts records that it was not fitted to, so a peer that is like the others changes little.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gossip_learning.protocol.learners.interface import BaseLearner
from gossip_learning.protocol.learning.predictor import decide, mean_error
from gossip_learning.protocol.model.formula import Formula, softmax
from gossip_learning.protocol.model.slice import Example
from gossip_learning.protocol.per_peer import Floats
from gossip_learning.protocol.personal import ridge
from gossip_learning.protocol.personal.basis import Basis, rows_of, sample_of
from gossip_learning.protocol.personal.ridge import Labels

# How far each candidate may move the scores, as a variance: by its bias, and by its weights.
# The unit is the log-odds, or for a number the noise.
SHIFTS = tuple((bias, 1e-9) for bias in (0.03, 0.3, 3, 30))
ON_TOP_OF_THE_SWARM = (*SHIFTS, (0.3, 0.1), (3, 1), (30, 10), (1000, 100))
WITHOUT_THE_SWARM = ((30, 1), (30, 10), (1000, 100), (1000, 1000))
# Nats. The candidates on top of the swarm start this far ahead of the others, and no correction
# this far ahead of them. A correction helps if it gains as much.
HEAD_START = 2.0
# A few records are weak evidence among so many candidates, so it counts only by this share.
TRUST = 0.5
# So few records often agree by chance. With this many, the head starts are twice as large.
FEW = 3


class Verdict(NamedTuple):
    """On the peer's own records. An error is the 0-1 error, or for a number the RMSE."""

    helps: bool
    own_error: float
    # With each record left out of the fit in turn.
    personal_error: float


class Personal(NamedTuple):
    model: Formula
    verdict: Verdict


@np.errstate(over="ignore", under="ignore", invalid="ignore")
def personalise(
    shared: Formula, examples: Sequence[Example], learner: BaseLearner
) -> Personal | None:
    """None for fewer than two records, since nothing could then check a correction."""
    if len(examples) < 2:
        return None
    examples = sample_of(examples, shared)
    rows = rows_of(examples)
    labels = Labels(np.array([each.label for each in examples], float), learner.regression)
    scores, basis = shared.scores(rows), Basis(rows, shared, learner.regression)
    unit = 1.0 if learner.regression or learner.probabilistic else _as_log_odds(scores, labels)
    scores = scores * unit
    blank = np.zeros((basis.features.shape[1], learner.outputs))
    level = blank.copy()
    level[0] = labels.values.mean() * learner.regression
    # Each has its share of the swarm's scores, its coefficients, and its left-out scores.
    candidates = [(1.0, blank, scores)]
    families = [(1, blank, ON_TOP_OF_THE_SWARM), (0, level, WITHOUT_THE_SWARM)]
    # Weights that suit randomised copies do not suit true cases.
    for share, prior, variances in [(1, blank, SHIFTS)] if examples[0].noisy else families:
        found, fixed = blank, share * scores + prior[0]
        for of_bias, of_weights in variances:
            penalties = 1 / np.array([of_bias] + [of_weights] * (len(blank) - 1))
            found, left_out = ridge.fit(basis.features, fixed, labels, penalties, start=found)
            candidates.append((share, prior + found, left_out))
    shares, coefficients, left_outs = map(np.array, zip(*candidates, strict=True))
    evidence = TRUST * np.array([_log_likelihood(each, labels) for each in left_outs])
    head_start = HEAD_START * (1 + (FEW / len(examples)) ** 2)
    evidence += head_start * shares
    evidence[0] += head_start
    weights = softmax(evidence)
    mean, left_out = np.tensordot(weights, coefficients, 1), np.tensordot(weights, left_outs, 1)
    model = replace(shared.times(float(weights @ shares)), correction=basis.formula(mean / unit))
    before = mean_error(decide(scores, learner.regression).labels, *labels)
    after = mean_error(decide(left_out, learner.regression).labels, *labels)
    gain = _log_likelihood(left_out, labels) - _log_likelihood(scores, labels)
    return Personal(model, Verdict(gain > HEAD_START and after < before, before, after))


def _as_log_odds(scores: Floats, labels: Labels) -> float:
    """The factor that best turns the scores of a learner without probabilities into log-odds."""
    size = math.sqrt(np.mean(scores**2)) or 1.0
    return min((each / size for each in (1, 2, 4, 8)), key=lambda f: labels.loss(scores * f))


def _log_likelihood(scores: Floats, labels: Labels) -> float:
    """Up to a constant. A number's noise is taken to be normal, of the size that fits best."""
    loss = labels.loss(scores)
    return -len(scores) / 2 * math.log(loss or math.ulp(0)) if labels.regression else -loss
