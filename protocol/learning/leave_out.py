"""The scores that `auto` would give a record, had the swarm never learned from it.

A model that arrives has met the peer's records before, so its error on them is too hopeful. Near
the optimum, a record x has raised its own score by its residual times x' H^-1 x, where H is the
Hessian of the summed loss and the penalty. In standardised columns H is taken for a multiple of the
identity, which one number describes: the records' mean *curvature* along a column.
"""

import numpy as np

from gossip_learning.protocol.learning.block import Block
from gossip_learning.protocol.learning.descent import residuals
from gossip_learning.protocol.learning.model import Floats


def left_out(
    scores: Floats, values: Floats, block: Block, curvatures: Floats, regression: bool
) -> tuple[Floats, Floats]:
    """Also each peer's own curvature, which stands in where the swarm's is zero.

    `values` are the block's, standardised. Its slice stands for all the dense ones.
    """
    wrong = residuals(scores, block.targets, regression)
    lengths = np.einsum("prc,prc->pr", values, values)[..., None]
    bends = lengths * block.shares / values.shape[2]
    if not regression:
        chances = (block.targets + 1) / 2 - wrong
        bends = bends * (chances * (1 - chances)).mean(axis=2, keepdims=True)
    own = np.maximum(bends.sum(axis=(1, 2)), 0.0)
    hessians = block.swarm_records * np.where(curvatures, curvatures, own) + 1
    return scores - wrong * lengths * (block.span.siblings / hessians)[:, None, None], own
