"""The small public data sets that ship inside scikit-learn."""

from gossip_learning.readers.table import Table

NAMES = ("breast-cancer", "diabetes", "digits", "iris", "wine")


def bundled_table(name: str) -> Table:
    from sklearn import datasets  # late, since it is slow to load

    raw = {"scaled": False} if name == "diabetes" else {}
    bunch = getattr(datasets, "load_" + name.replace("-", "_"))(**raw)
    labels = bunch.target.tolist()
    if "target_names" in bunch:
        labels = [str(bunch.target_names[label]) for label in labels]
    rows = [[*row, label] for row, label in zip(bunch.data.tolist(), labels, strict=True)]
    names = [*map(str, bunch.feature_names), "label"]
    table = Table(name, format="bundled with scikit-learn")
    table.add_rows(names, enumerate(rows, 1))
    return table
