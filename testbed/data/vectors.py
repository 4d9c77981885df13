"""What becomes of a column of lists or objects."""

from collections.abc import Iterable
from itertools import chain
from typing import Any

from gossip_learning.protocol.task.schema import Feature, Sparse, Vector
from gossip_learning.readers.column import Column
from gossip_learning.readers.values import are_numbers, is_tags
from gossip_learning.testbed.data.survey import Survey

# A vector is dense, and so scaled, if it is narrow, or well filled and not very wide.
NARROW_VECTOR = 128
MAX_DENSE_VECTOR = 2048
MIN_DENSE_FILL = 0.1
# A sparse vector up to this wide keeps a column for each index.
MAX_UNHASHED = 16_384


def holds_fields(column: Column) -> bool:
    """Whether its objects are like rows, rather than numbers under indices or under many names."""
    objects = [cell for cell in column.sample if isinstance(cell, dict)]
    keys = {key for cell in objects for key in cell}
    if not all(are_numbers(cell.values()) for cell in objects):
        return True
    is_filled = 2 * sum(map(len, objects)) > len(objects) * len(keys)
    return is_filled and len(keys) <= NARROW_VECTOR and not all(map(str.isdecimal, keys))


def infer_vector(
    survey: Survey, in_test: Iterable[Any], buckets: int | None, default_buckets: int
) -> Feature | None:
    """An SVM-light file does not state its width, so the cells `in_test` count towards it."""
    name, lists = survey.name, [cell for cell in survey.sample if isinstance(cell, list)]
    if any(map(is_tags, lists)):
        survey.note('lists of words are read as sparse vectors, so a query gives {"word": 1}')
        return Sparse(name=name, buckets=buckets or default_buckets)
    if lists:
        is_even = len(set(map(len, lists))) == 1 and all(map(are_numbers, lists))
        return Vector(name=name, size=len(lists[0])) if is_even and lists[0] else None
    keys: set[str] = set()
    entries = 0
    for row, cell in enumerate(chain(survey.column, in_test)):
        if isinstance(cell, dict):
            keys.update(cell)
            entries += len(cell) if row < survey.column.length else 0
        if len(keys) > MAX_UNHASHED:
            return Sparse(name=name, buckets=buckets or default_buckets)
    if buckets or not keys or not all(key.isascii() and key.isdecimal() for key in keys):
        return Sparse(name=name, buckets=buckets or default_buckets)
    indices = {int(key[:20]) for key in keys}
    size = max(indices) + (0 in indices)
    fill = entries / (survey.column.length * size)
    if size <= NARROW_VECTOR or (size <= MAX_DENSE_VECTOR and fill >= MIN_DENSE_FILL):
        return Vector(name=name, size=size, first=0 if 0 in indices else 1)
    return Sparse(name=name, buckets=max(indices) + 1 if size < MAX_UNHASHED else default_buckets)
