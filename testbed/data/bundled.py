"""The small public data sets that ship inside scikit-learn."""

from sklearn import datasets

from gossip_learning.readers.table import Table

_LOADERS = {
    "breast-cancer": datasets.load_breast_cancer,
    "diabetes": lambda: datasets.load_diabetes(scaled=False),
    "digits": datasets.load_digits,
    "iris": datasets.load_iris,
    "wine": datasets.load_wine,
}
NAMES = tuple(_LOADERS)


def bundled_table(name: str) -> Table:
    bunch = _LOADERS[name]()
    labels = bunch.target.tolist()
    if "target_names" in bunch:
        labels = [str(bunch.target_names[label]) for label in labels]
    rows = [[*row, label] for row, label in zip(bunch.data.tolist(), labels, strict=True)]
    names = [*map(str, bunch.feature_names), "label"]
    table = Table(name, format="bundled with scikit-learn")
    table.add_rows(names, enumerate(rows, 1))
    return table
