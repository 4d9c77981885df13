"""Works out a task's `typical` values from its records, as only a testbed can."""

from collections.abc import Sequence

from gossip_learning.protocol.task.encoder import Record
from gossip_learning.protocol.task.schema import Label, Task
from gossip_learning.protocol.task.typical import lacking_units, typical_of, with_typical
from gossip_learning.testbed.data.central_model import as_central
from gossip_learning.testbed.data.matrix import labels_of, rows_of

# Rough units need no more records, nor more values in all.
MAX_RECORDS, MAX_CELLS = 20_000, 1 << 23


def with_units(task: Task, records: Sequence[Record]) -> Task:
    """Numbers that have units keep them. The records should be in random order."""
    if not (lacking := lacking_units(task)):
        return task
    compiled = as_central(task)
    records = records[: min(MAX_RECORDS, MAX_CELLS // (compiled.encoder.dense_width + 1))]
    x, places = rows_of(compiled, records).dense, compiled.encoder.places
    names = [each.name for each in lacking if not isinstance(each, Label)]
    features = {name: [*map(typical_of, x[:, places[name]].T)] for name in names}
    label = typical_of(labels_of(compiled, records)) if task.label in lacking else None
    return with_typical(task, features, label)
