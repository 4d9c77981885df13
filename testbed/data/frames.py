"""Tables that come from no file: a data frame, a pair of arrays, or a set in scikit-learn."""

from datetime import timedelta
from typing import Any

import numpy as np
from scipy import sparse

from gossip_learning.protocol.errors import InputError
from gossip_learning.readers.header import column_names
from gossip_learning.readers.hints import Expected, Hints
from gossip_learning.readers.table import Table

LABEL = "label"
BUNDLED = ("breast-cancer", "diabetes", "digits", "iris", "wine")


def table_of(data: Any, source: str, hints: Hints) -> Table:
    """A frame's index is no column. An array's columns are named by position."""
    table = Table(source, hints, Expected(quoting=True), format="in memory", place="row")
    if isinstance(data, tuple | list) and len(data) == 2:
        columns, labels = _columns(data[0]), _columns(data[1], LABEL)
        if len(labels) != 1:
            raise InputError(f"the labels must be one column, not {len(labels)}")
        table.label = labels[0][0]
        if columns and (rows := len(columns[0][1])) != (count := len(labels[0][1])):
            raise InputError(f"there are {rows} rows of features, but {count} labels")
        columns += labels
    elif hasattr(data, "columns"):
        columns = _columns(data)
    else:
        raise InputError(
            "data is a path, a bundled name, a data frame or a pair (features, labels), "
            f"not this {type(data).__name__}"
        )
    if not columns or not len(columns[0][1]):
        raise InputError("the data has no rows or no columns")
    names = column_names([name for name, _ in columns], "the data")
    for name, (_, column) in zip(names, columns, strict=True):
        if str(getattr(column, "dtype", "")) == "category":
            table.declared[name] = [*map(str, column.dropna().unique())]
    cells = (map(_plain, _listed(column)) for _, column in columns)
    table.add_rows(names, enumerate(zip(*cells, strict=True), 1))
    return table


def _columns(part: Any, name: str | None = None) -> list[tuple[str, Any]]:
    """Each with its name. `name` is for a single column that has none."""
    if hasattr(part, "columns") and hasattr(part, "items"):
        return [(str(key), column) for key, column in part.items()]
    if hasattr(part, "columns"):
        return [(str(key), part[key]) for key in getattr(part, "column_names", part.columns)]
    if sparse.issparse(part):
        rows = sparse.lil_array(part)
        entries = zip(rows.rows, rows.data, strict=True)
        return [("x", [{str(i + 1): x for i, x in zip(*row, strict=True)} for row in entries])]
    if hasattr(part, "isna"):
        return [(name or "1", part)]
    array = part if isinstance(part, np.ndarray) else np.array(part, object)
    if array.ndim not in (1, 2):
        raise InputError(f"an array needs a row for each record, but its shape is {array.shape}")
    array = np.asarray(array) if isinstance(array, np.matrix) else array
    array = array.astype("datetime64[s]") if array.dtype.kind == "M" else array
    columns = array.T if array.ndim == 2 else [array]
    return [(name or str(position), column) for position, column in enumerate(columns, 1)]


def _listed(column: Any) -> list[Any]:
    method = next((m for m in ("tolist", "to_list", "to_pylist") if hasattr(column, m)), None)
    cells = list(getattr(column, method)() if method else column)
    # pandas has several marks for a missing value.
    for row in np.flatnonzero(column.isna()) if hasattr(column, "isna") else ():
        cells[row] = None
    return cells


def _plain(cell: Any) -> Any:
    if isinstance(cell, np.generic | np.ndarray):
        cell = cell.tolist()
    return cell.total_seconds() if isinstance(cell, timedelta) else cell


def bundled_table(name: str) -> Table:
    from sklearn import datasets  # late, since it is slow to load

    raw = {"scaled": False} if name == "diabetes" else {}
    bunch = getattr(datasets, "load_" + name.replace("-", "_"))(**raw)
    labels = bunch.target.tolist()
    if "target_names" in bunch:
        labels = [str(bunch.target_names[label]) for label in labels]
    rows = [[*row, label] for row, label in zip(bunch.data.tolist(), labels, strict=True)]
    table = Table(name, format="bundled with scikit-learn")
    table.add_rows([*map(str, bunch.feature_names), LABEL], enumerate(rows, 1))
    return table
