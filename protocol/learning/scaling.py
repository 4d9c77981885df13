"""Each column's center and scale, learned by gossip.

One wild value must not decide a column's scale. So a record counts as at most `MAX_DEVIATIONS`
from the center, and merging takes the geometric mean of scales and trusts the tighter center. A
first value of 1e12 then costs the swarm 28 nats once, shared among all its peers.
"""

import functools

import numpy as np

from gossip_learning.protocol.learning.linear import standardise
from gossip_learning.protocol.learning.model import Floats, Scaling, constant

MAX_DEVIATIONS = 10.0
# A smaller scale counts as none. The next differing value starts it afresh.
MIN_SCALE = 1e-24
UNSEEN = -1.0
_ONE, _LOWEST, _HIGHEST = (constant(n, np.float64) for n in (1, -MAX_DEVIATIONS, MAX_DEVIATIONS))


def initial(columns: int) -> Scaling:
    return Scaling(np.zeros(columns), np.full(columns, UNSEEN))


def observe(scaling: Scaling, x: Floats, rate: float, complete: bool) -> tuple[Scaling, Floats]:
    """Move towards the rows of `x`. Also returns them in deviations from the center."""
    center, scale = scaling.center, scaling.scale
    least = scale.item(scale.argmin())
    flat = least < MIN_SCALE
    begins = least < 0 or (flat and np.count_nonzero((x != center) & (scale < MIN_SCALE)))
    if begins or not complete:
        scaling = _observe_with_gaps(scaling, x, rate)
        return scaling, standardise(x, scaling.center, scaling.scale, MAX_DEVIATIONS)
    # As rows, which spares a single record numpy's broadcasting.
    z = (x - center[None]) / (np.maximum(scale, MIN_SCALE) if flat else scale)[None]
    z = np.minimum(np.maximum(z, _LOWEST), _HIGHEST)
    shares, kept = _shares(len(x), rate)
    growth = np.sqrt(shares.dot(z * z) + kept)
    return Scaling(center + shares.dot(z) * scale, scale * growth), z


@functools.lru_cache(maxsize=1024)
def _shares(rows: int, rate: float) -> tuple[Floats, Floats]:
    """How much each new row counts, and how much the past does."""
    return np.full(rows, rate / rows), constant(1 - rate, np.float64)


def _observe_with_gaps(scaling: Scaling, x: Floats, rate: float) -> Scaling:
    """The same step, where some values are missing or a column gets its first center or scale."""
    present = ~np.isnan(x)
    first = (scaling.scale < 0) & present.any(axis=0)
    center = np.where(first, np.fmin.reduce(x), scaling.center)
    scale = np.where(scaling.scale < MIN_SCALE, 0.0, scaling.scale)
    limit = np.where(scale > 0, MAX_DEVIATIONS * scale, np.inf)
    deviation = np.where(present, np.minimum(np.maximum(x - center, -limit), limit), 0.0)
    share = np.where(first, 1 / np.maximum(present.sum(axis=0), 1), rate / len(x))
    variance = scale**2 + share * (present * (deviation**2 - scale**2)).sum(axis=0)
    unseen = (scaling.scale < 0) & ~first
    return Scaling(
        center + share * deviation.sum(axis=0), np.where(unseen, UNSEEN, np.sqrt(variance))
    )


def merge(a: Scaling, b: Scaling, share: float) -> Scaling:
    """Combine two scalings, of which `a` has the given share, strictly between 0 and 1."""
    least = np.minimum(a.scale, b.scale)
    if least.item(least.argmin()) >= MIN_SCALE:
        return _merge_spread(a, b, a.scale / b.scale, share)
    spread = least >= MIN_SCALE
    usual = _merge_spread(
        a, b, np.divide(a.scale, b.scale, np.ones(len(least)), where=spread), share
    )
    if not np.count_nonzero(((a.scale != b.scale) | (a.center != b.center)) & ~spread):
        return usual  # both agree on the columns without a scale, such as constant ones
    # Without two scales to compare, pool the variances; a column that one side lacks is copied.
    part = np.where(a.scale < 0, 0.0, np.where(b.scale < 0, 1.0, share))
    gap = a.center - b.center
    pooled = np.sqrt(part * a.scale**2 + (1 - part) * (b.scale**2 + part * gap**2))
    pooled[(a.scale < 0) & (b.scale < 0)] = UNSEEN
    return Scaling(
        np.where(spread, usual.center, b.center + part * gap), np.where(spread, usual.scale, pooled)
    )


def _merge_spread(a: Scaling, b: Scaling, ratio: Floats, share: float) -> Scaling:
    center = b.center + (a.center - b.center) / (_ONE + ratio * ((1 - share) / share))
    return Scaling(center, b.scale * ratio**share)
