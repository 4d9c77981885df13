"""Each column's center and scale, learned by gossip.

One wild value must not decide a column's scale. So a value beyond a learner's `reach` counts as
`MAX_DEVIATIONS` from the center, and where two scales are far apart, merging takes their geometric
mean and trusts the tighter center. A first value of 1e12 is then forgotten within a few merges.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gossip_learning.protocol.per_peer import (
    Flags,
    Floats,
    Indices,
    PerPeer,
    Value,
    along,
    clipped,
    count,
    inner,
    maximum,
    take,
)

MAX_DEVIATIONS = 10.0
# A smaller scale counts as none. The next differing value starts it afresh.
MIN_SCALE = 1e-24
UNSEEN = -1.0
# Among a column's first values, one that is this many times further out than is usual is left out.
WILD = 1e4

# Numpy converts a Python number anew in each call, which on one peer's columns costs as much again.
_ZERO, _ONE, _MIN_SCALE = map(np.array, (0.0, 1.0, MIN_SCALE))


@dataclass(slots=True)
class Scaling(Value):
    """Where each column's values lie. A negative scale marks a column with no value seen yet."""

    center: Floats
    scale: Floats


def initial(columns: int) -> Scaling:
    return Scaling(np.zeros(columns), np.full(columns, UNSEEN))


def standardise(x: Floats, scaling: Scaling, reach: float) -> Floats:
    """Values by (record, column), in deviations. Zero where missing or without a scale."""
    return _deviations(x - scaling.center[..., None, :], scaling.scale, reach)[0].astype(np.float32)


def _deviations(gaps: Floats, scale: Floats, reach: float) -> tuple[Floats, Flags]:
    """The gaps from the center in standard deviations, and which of them are missing."""
    unit = scale.copy()
    unit[unit <= _ZERO] = np.inf
    z = gaps / unit[..., None, :]
    z[is_missing := np.isnan(z)] = 0.0
    return clipped(z, reach), is_missing


def observe(
    known: Scaling, x: Floats, shares: Floats, rate: PerPeer, reach: float
) -> tuple[Scaling, Floats]:
    """Move a scaling towards the records, at that rate. Also standardises them."""
    gaps = x - known.center[..., None, :]
    z, is_missing = _deviations(gaps, known.scale, reach)
    if reach > MAX_DEVIATIONS:
        np.copysign(MAX_DEVIATIONS, z, out=z, where=abs(z) >= reach)
    weights = np.where(
        is_missing, _ZERO, along(rate, z) if x.shape[-2] == 1 else shares * along(rate, z)
    )
    pulls = weights * z
    center = known.center + known.scale * _summed(pulls)
    scale = known.scale * np.sqrt(_ONE + _summed(pulls * z - weights))
    # A column without a scale gets one from its first values, or the first that differs.
    if np.count_nonzero(unscaled := known.scale < _MIN_SCALE):
        unseen = known.scale < _ZERO
        news = (gaps.astype(bool) | unseen[..., None, :]) & unscaled[..., None, :]
        if np.count_nonzero(news) and len((at := _places((news & ~is_missing).any(axis=-2)))[0]):
            begun = _begin(known.center[at], unseen[at], x.mT[at], weights.mT[at])
            center[at], scale[at] = begun.center[:, 0], begun.scale[:, 0]
            z.mT[at] = standardise(x.mT[at][..., None], begun, reach)[..., 0]
    return Scaling(center, scale), z


def _begin(center: Floats, unseen: Flags, x: Floats, weights: Floats) -> Scaling:
    """The first scaling of some columns. `x` has a row of values for each column."""
    x = np.where(weights > 0, x, np.nan)
    center = np.where(unseen, _median(x), center)[:, None]
    distances = abs(x - center)
    usual = _median(np.where(distances > 0, distances, np.nan))[:, None]
    weights = weights * ~(distances > WILD * usual)
    weights = weights / np.where(unseen, weights.sum(axis=1, dtype=float), 1.0)[:, None]
    deviation = np.where(weights > 0, x - center, 0.0)[..., None]
    weights = weights[..., None]
    return Scaling(center + _summed(weights * deviation), np.sqrt(_summed(weights * deviation**2)))


def _median(x: Floats) -> Floats:
    """Each row's lower median, ignoring NaN. `np.nanmedian` would warn of a row with only NaN."""
    middle = np.maximum(np.count_nonzero(~np.isnan(x), axis=1) - 1, 0) // 2
    medians: Floats = np.sort(x)[np.arange(len(x)), middle]
    return medians


def merge(a: Scaling, b: Scaling, share: PerPeer, pooled_within: float) -> Scaling:
    """Combine two scalings, of which `a` has the given share.

    Variances are pooled where the scales are within that factor, or where a side has none yet.
    """
    tight = np.minimum(a.scale, b.scale)
    usual, other, is_other = _geometric, _pooled, tight < _MIN_SCALE
    if pooled_within:
        is_near = np.maximum(a.scale, b.scale) < pooled_within * tight
        usual, other, is_other = _pooled, _geometric, ~(is_other | is_near)
    else:  # either rule leaves a column as it is if both sides agree on it
        is_other &= (a.scale != b.scale) | (a.center != b.center)
    # The usual rule runs on whole arrays, which is several times as fast as on chosen places.
    merged = usual(a, b, along(share, a.scale))
    if len((at := _places(is_other))[0]):
        ours, theirs = (Scaling(side.center[at], side.scale[at]) for side in (a, b))
        rest = other(ours, theirs, take(share, at[0]))
        merged.center[at], merged.scale[at] = rest.center, rest.scale
    return merged


def _pooled(a: Scaling, b: Scaling, share: Any) -> Scaling:
    """A column that one side has never seen is copied from the other."""
    part, gap = np.where(a.scale < 0, 0.0, np.where(b.scale < 0, 1.0, share)), a.center - b.center
    scale = np.sqrt(part * a.scale**2 + (1 - part) * (b.scale**2 + part * gap**2))
    return Scaling(b.center + part * gap, np.where(np.maximum(a.scale, b.scale) < 0, UNSEEN, scale))


def _geometric(a: Scaling, b: Scaling, share: Any) -> Scaling:
    ratio = np.maximum(a.scale, _MIN_SCALE) / np.maximum(b.scale, _MIN_SCALE)
    share, rest = np.asarray(share), np.asarray(1 - share)
    center = b.center + (a.center - b.center) * (share / (share + rest * ratio))
    return Scaling(center, b.scale * np.exp(share * np.log(ratio)))


def mismatch(a: Scaling, b: Scaling) -> PerPeer:
    """The mean square, in nats, of how much each tighter scale must grow to cover both columns.

    Where a side has no scale yet, the sizes of the values stand in for both. Zero has no size.
    """
    tight, wide = np.minimum(a.scale, b.scale), np.maximum(a.scale, b.scale)
    wide += abs(a.center - b.center)
    compared = tight.shape[-1]
    if np.count_nonzero(is_left_out := tight < _MIN_SCALE):
        is_constant = wide < _MIN_SCALE
        at = _places(is_left_out ^ is_constant)
        is_left_out = is_constant & (a.center == _ZERO)
        tight[is_constant] = wide[is_constant] = 1.0
        if len(at[0]):
            sizes = [abs(side.center[at]) + side.scale[at] for side in (a, b)]
            is_left_out[at] = np.minimum(*sizes) < MIN_SCALE
            tight[at], wide[at] = np.where(is_left_out[at], 1.0, np.sort(sizes, axis=0))
        compared -= count(is_left_out)
    nats = np.log(wide / tight)
    return inner(nats, nats, 1) / maximum(compared, 1)


def _summed(terms: Floats) -> Any:
    """The sum over the records."""
    return terms[..., 0, :] if terms.shape[-2] == 1 else terms.sum(axis=-2)


def _places(chosen: Flags) -> tuple[Indices, ...]:
    """As `np.nonzero`, which on two axes takes eight times as long."""
    if chosen.ndim == 1:
        return chosen.nonzero()
    return np.divmod(np.flatnonzero(chosen), chosen.shape[1])
