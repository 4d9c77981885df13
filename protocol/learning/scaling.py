"""Each column's center and scale, learned by gossip.

One wild value must not decide a column's scale. So a value beyond a learner's `reach` counts as
`MAX_DEVIATIONS` from the center, and where two scales are far apart, merging takes their geometric
mean and trusts the tighter center. A first value of 1e12 is then forgotten within a few merges.
"""

import numpy as np

from gossip_learning.protocol.learning.model import Flags, Floats, Indices, Scaling, per_peer

MAX_DEVIATIONS = 10.0
# A smaller scale counts as none. The next differing value starts it afresh.
MIN_SCALE = 1e-24
UNSEEN = -1.0
# Among a column's first values, one that is this many times further out than is usual is left out.
WILD = 1e4


def initial(columns: int) -> Scaling:
    return Scaling(np.zeros((1, columns)), np.full((1, columns), UNSEEN))


def standardise(x: Floats, scaling: Scaling, reach: float) -> Floats:
    """Values by (peer, record, column), in deviations. Zero where missing or without a scale."""
    z = x - scaling.center[:, None]
    z /= np.where(scaling.scale > 0, scaling.scale, np.inf)[:, None]
    z[np.isnan(z)] = 0.0
    return z.clip(-reach, reach, out=z).astype(np.float32)


def observe(
    known: Scaling, x: Floats, shares: Floats, rate: Floats, reach: float
) -> tuple[Scaling, Floats]:
    """Move each peer's scaling towards its records, at its own rate. Also standardises them."""
    z, present = standardise(x, known, reach), ~np.isnan(x)
    if reach > MAX_DEVIATIONS:
        np.copysign(MAX_DEVIATIONS, z, out=z, where=abs(z) >= reach)
    weights = shares * per_peer(rate, shares) * present
    center = known.center + known.scale * _summed(weights, z)
    scale = known.scale * np.sqrt(1 + _summed(weights, z**2 - 1))
    # A column without a scale gets one from its first values, or the first that differs.
    news = present & ((x != known.center[:, None]) | (known.scale < 0)[:, None])
    peers, columns = _places((known.scale < MIN_SCALE) & news.any(axis=1))
    if len(peers):
        at, records = (peers, columns), (peers, slice(None), columns)
        begun = _begin(known.center[at], known.scale[at] < 0, x[records], weights[records])
        center[at], scale[at] = begun.center[:, 0], begun.scale[:, 0]
        z[records] = standardise(x[records][..., None], begun, reach)[..., 0]
    return Scaling(center, scale), z


def _begin(center: Floats, unseen: Flags, x: Floats, weights: Floats) -> Scaling:
    """For columns taken one by one, each with a row of values."""
    x = np.where(weights > 0, x, np.nan)
    center = np.where(unseen, _median(x), center)[:, None]
    distances = abs(x - center)
    usual = _median(np.where(distances > 0, distances, np.nan))[:, None]
    weights = weights * ~(distances > WILD * usual)
    weights = weights / np.where(unseen, weights.sum(axis=1, dtype=float), 1.0)[:, None]
    deviation = np.where(weights > 0, x - center, 0.0)[..., None]
    weights = weights[..., None]
    return Scaling(center + _summed(weights, deviation), np.sqrt(_summed(weights, deviation**2)))


def _median(x: Floats) -> Floats:
    """The lower one of each row, without its NaNs, for which `np.nanmedian` would warn."""
    middle = np.maximum(np.count_nonzero(~np.isnan(x), axis=1) - 1, 0) // 2
    medians: Floats = np.sort(x)[np.arange(len(x)), middle]
    return medians


def merge(a: Scaling, b: Scaling, share: Floats, pooled_within: float) -> Scaling:
    """Combine two scalings, of which `a` has the given share for each peer.

    Variances are pooled where the scales are within that factor, or where a side has none yet.
    """
    tight, wide = np.minimum(a.scale, b.scale), np.maximum(a.scale, b.scale)
    is_pooled = (tight < MIN_SCALE) | (wide < pooled_within * tight)
    # The usual rule runs on whole arrays, which is several times as fast as on chosen places.
    usual, other = (_pooled, _geometric) if pooled_within else (_geometric, _pooled)
    merged = usual(a, b, share[:, None])
    if len((at := _places(~is_pooled if pooled_within else is_pooled))[0]):
        ours, theirs = (Scaling(side.center[at], side.scale[at]) for side in (a, b))
        rest = other(ours, theirs, share[at[0]])
        merged.center[at], merged.scale[at] = rest.center, rest.scale
    return merged


def _pooled(a: Scaling, b: Scaling, share: Floats) -> Scaling:
    """A column that one side has never seen is copied from the other."""
    part, gap = np.where(a.scale < 0, 0.0, np.where(b.scale < 0, 1.0, share)), a.center - b.center
    scale = np.sqrt(part * a.scale**2 + (1 - part) * (b.scale**2 + part * gap**2))
    return Scaling(b.center + part * gap, np.where(np.maximum(a.scale, b.scale) < 0, UNSEEN, scale))


def _geometric(a: Scaling, b: Scaling, share: Floats) -> Scaling:
    ours, theirs = (np.maximum(side.scale, MIN_SCALE).astype(np.float32) for side in (a, b))
    part = share.astype(np.float32)
    trust = part * theirs / (part * theirs + (1 - part) * ours)
    scale = np.exp(part * np.log(ours) + (1 - part) * np.log(theirs))
    return Scaling(b.center + (a.center - b.center) * trust, scale.astype(float))


def mismatch(a: Scaling, b: Scaling) -> Floats:
    """The mean square, in nats, of how much each tighter scale must grow to cover both columns.

    Where a side has no scale yet, the sizes of the values stand in for both. Zero has no size.
    """
    tight, wide = np.minimum(a.scale, b.scale), np.maximum(a.scale, b.scale)
    wide += abs(a.center - b.center)
    compared = np.full(len(tight), tight.shape[1])
    if len((at := _places(tight < MIN_SCALE))[0]):
        sizes = [(abs(side.center[at]) + side.scale[at]) * (side.scale[at] >= 0) for side in (a, b)]
        known = np.minimum(*sizes) >= MIN_SCALE
        tight[at], wide[at] = np.where(known, np.sort(sizes, axis=0), 1.0)
        compared -= np.bincount(at[0][~known], minlength=len(tight))
    nats = np.log(wide / tight)
    squares: Floats = np.einsum("pc,pc->p", nats, nats) / np.maximum(compared, 1)
    return squares


def _summed(weights: Floats, terms: Floats) -> Floats:
    total: Floats = np.einsum("prc,prc->pc", weights, terms)
    return total


def _places(chosen: Flags) -> tuple[Indices, Indices]:
    """As `np.nonzero`, which on two axes takes eight times as long."""
    return np.divmod(np.flatnonzero(chosen), chosen.shape[1])
