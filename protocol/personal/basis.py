"""A peer's records in a few uncorrelated directions, which bounds a fit's time and memory.

These are the principal components of the records' columns, after each dense column has been
standardised among the records. A ridge penalty means the same in them as in the columns.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from gossip_learning.protocol.model.formula import Formula
from gossip_learning.protocol.model.slice import Example, Rows
from gossip_learning.protocol.per_peer import Floats, Indices

# The most numbers in one matrix. A square one has `MAX_SIDE` rows.
MAX_CELLS, MAX_SIDE = 1 << 20, 1 << 10
# More records than this would hold up other threads while they are gathered.
MAX_RECORDS = 1 << 14
# The most multiplications in one step of a fit.
MAX_WORK = 1 << 28
# What is this small beside the largest value of its kind is an error of rounding.
NEGLIGIBLE = 1e-9
# Standard deviations. A long tail should not decide a class, but a number may follow a trend.
CLIP_FOR_CLASSES, CLIP_FOR_NUMBERS = 3.0, 1000.0


def sample_of(examples: Sequence[Example], model: Formula) -> Sequence[Example]:
    """As many records as fit, evenly spaced, since they may have been taught class by class."""
    outputs, width = model.weights.shape
    step = max(len(examples) // MAX_SIDE, 1)
    values = np.mean([each.row.dense.size + len(each.row.values) for each in examples[::step]])
    # Each of a dozen candidates has its own scores.
    fitting = max(int(MAX_CELLS / max(values, 16 * outputs)), 2)
    most = min(fitting, max(MAX_CELLS // width, MAX_SIDE), MAX_RECORDS)
    if len(examples) <= most:
        return examples
    return [examples[-1 - n * len(examples) // most] for n in range(most)]


def rows_of(examples: Sequence[Example]) -> Rows:
    dense, _, columns, values, _ = zip(*(example.row for example in examples), strict=True)
    owners = np.repeat(np.arange(len(examples)), [*map(len, values)])
    return Rows(np.concatenate(dense), owners, np.concatenate(columns), np.concatenate(values))


class Basis:
    """`features` has a row for each record: a 1, and then its components.

    A row of components has a mean squared length of 1.
    """

    def __init__(self, rows: Rows, shared: Formula, regression: bool) -> None:
        self._rows, count, outputs = rows, len(rows.dense), len(shared.bias)
        clip = CLIP_FOR_NUMBERS if regression else CLIP_FOR_CLASSES
        self._blank = _blank(rows.dense, shared, clip)
        self._sparse, self._places = np.unique(rows.columns, return_inverse=True)
        if rows.dense.shape[1] + len(self._sparse) <= count:
            x = np.hstack([x for _, x, _ in self._blocks()])
            squares, directions = np.linalg.eigh(x.T @ x)
            components = x @ directions
        else:
            squares, directions = np.linalg.eigh(sum(x @ x.T for _, x, _ in self._blocks()))
            components = directions * np.sqrt(abs(squares))
        most = max(int((MAX_WORK / count / outputs) ** 0.5), 1)
        kept = np.flatnonzero(squares > NEGLIGIBLE * squares.max(initial=1))[-most:]
        self._squares = squares[kept]
        length = np.sqrt(self._squares.sum() / count) or 1.0
        self.features = np.column_stack([np.ones(count), components[:, kept] / length])

    def formula(self, coefficients: Floats) -> Formula:
        """The model whose scores are `features @ coefficients`."""
        by_record = self.features[:, 1:] @ (coefficients[1:] / self._squares[:, None])
        weights, bias = np.zeros(self._blank.weights.shape), coefficients[0].copy()
        for columns, x, means in self._blocks():
            weights[:, columns] = by_record.T @ x
            bias -= weights[:, columns] @ means
        return replace(self._blank, weights=weights, bias=bias)

    def _blocks(self) -> Iterator[tuple[Indices, Floats, Floats]]:
        """Some of the model's columns at a time, their values less their means, and those means."""
        rows = self._rows
        yield np.arange(rows.dense.shape[1]), *_centered(self._blank.standardised(rows.dense))
        step = MAX_CELLS // len(rows.dense)
        for start in range(0, len(self._sparse), step):
            columns = self._sparse[start : start + step]
            inside = (start <= self._places) & (self._places < start + step)
            x = np.zeros((len(rows.dense), len(columns)))
            x[rows.owners[inside], self._places[inside] - start] = rows.values[inside]
            yield columns, *_centered(x)


def _blank(dense: Floats, like: Formula, clip: float) -> Formula:
    """A model without weights, which has these records' centers and scales."""
    counts = np.maximum(np.count_nonzero(~np.isnan(dense), axis=0), 1)
    center = np.nansum(dense, axis=0) / counts
    # A long sum rounds. Mended, a spread can be told from rounding even in a Unix time.
    center += np.nansum(dense - center, axis=0) / counts
    scale = np.sqrt(np.nansum((dense - center) ** 2, axis=0) / counts)
    scale[scale <= 64 * np.spacing(abs(center))] = 0.0
    return Formula(np.broadcast_to(0.0, like.weights.shape), 0 * like.bias, center, scale, clip)


def _centered(x: Floats) -> tuple[Floats, Floats]:
    means = x.mean(axis=0)
    return np.subtract(x, means, out=x), means
