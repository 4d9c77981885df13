"""The scores that `auto` would give a record, had the swarm never learned from it.

A model that arrives has met the peer's records before, so its error on them is too hopeful. Near
the optimum, a record x has raised its own score by its residual times h / (1 - h w), where w is how
sharply its loss bends, h is x' H^-1 x, and H is the Hessian of the summed loss and the penalty. In
standardised columns H is taken for a multiple of the identity, which one number describes: the
records' mean *curvature* along a column.
"""

import numpy as np

from gossip_learning.protocol.learning.block import Block
from gossip_learning.protocol.learning.descent import residuals
from gossip_learning.protocol.learning.model import Floats, per_peer

# The limit of h w. The formula fails for a record that decides its own score.
MAX_LEVERAGE = 0.5
# A model counts as near the optimum from this maturity on. A younger one has met fewer records.
SETTLED_MATURITY = 40


def left_out(
    scores: Floats,
    values: Floats,
    block: Block,
    maturity: Floats,
    curvatures: Floats,
    regression: bool,
) -> tuple[Floats, Floats]:
    """Also each peer's own curvature, which stands in where the swarm's is zero.

    `values` are the block's, standardised. Its slice stands for all the dense ones. Randomised
    records are learned too gently to leave a mark.
    """
    wrong = residuals(scores, block.targets, regression)
    lengths = np.einsum("prc,prc->pr", values, values)[..., None]
    w = np.ones(lengths.shape)
    if not regression:
        chances = (block.targets + 1) / 2 - wrong
        w = np.maximum((chances * (1 - chances)).mean(axis=2, keepdims=True), 1e-9)
    own = (w * lengths * block.shares).sum(axis=(1, 2)) / values.shape[2]
    hessians = block.swarm_records * np.where(curvatures, curvatures, own) + 1
    met = np.minimum(maturity / SETTLED_MATURITY, 1) * ~block.noisy
    h = np.minimum(lengths * per_peer(met * block.span.siblings / hessians, w), MAX_LEVERAGE / w)
    return scores - wrong * h / (1 - h * w), own
