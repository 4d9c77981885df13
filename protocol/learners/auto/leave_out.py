"""The scores that `auto` would give a record, had the swarm never learned from it.

A model that arrives has met the peer's records before, so its error on them is too hopeful. Near
the optimum, a record x has raised its own score by its residual times h / (1 - h w), where w is how
sharply its loss bends, h is x' H^-1 x, and H is the Hessian of the summed loss and the penalty. In
standardised columns H is taken for a multiple of the identity, which one number describes: the
records' mean *curvature* along a column.
"""

import numpy as np

from gossip_learning.protocol.learners.auto.descent import residuals
from gossip_learning.protocol.model.block import Block
from gossip_learning.protocol.per_peer import Floats, PerPeer, along, is_not, minimum, where

# The limit of h w. The formula fails for a record that decides its own score.
MAX_LEVERAGE = 0.5
# A model counts as near the optimum from this maturity on. A younger one has met fewer records.
SETTLED_MATURITY = 40


def left_out(
    scores: Floats,
    values: Floats,
    block: Block,
    maturity: PerPeer,
    curvature: PerPeer,
    regression: bool,
) -> tuple[Floats, PerPeer]:
    """Those scores, and the peer's own curvature, which is used until the swarm's is known.

    `values` are the block's, standardised. Its slice stands for all the dense ones. Randomised
    records are learned too gently to leave a mark.
    """
    wrong, lengths = residuals(scores, block.targets, regression), np.vecdot(values, values)
    w: PerPeer = 1.0
    if not regression:
        chances = (block.targets + 1) / 2 - wrong
        w = np.maximum(np.vecdot(chances, 1 - chances) / scores.shape[-1], 1e-9)
    own = block.mean(w * lengths) / values.shape[-1]
    hessian = block.swarm_records * where(curvature, curvature, own) + 1
    met = minimum(maturity / SETTLED_MATURITY, 1.0) * is_not(block.noisy)
    h = np.minimum(lengths * along(met * block.span.siblings / hessian, lengths), MAX_LEVERAGE / w)
    return scores - wrong * (h / (1 - h * w))[..., None], own
