"""A random table, written in a random dialect, is read back the same or refused with its cause."""

import bz2
import csv
import gzip
import io
import random
import re
from collections import Counter

from hypothesis import given
from hypothesis import strategies as st

from gossip_learning.protocol.errors import InputError
from gossip_learning.readers.hints import Hints
from gossip_learning.readers.numbers import NumberReader
from gossip_learning.readers.reading import read_table

NAMES = ["age", "mass", "town", "x1", "größe", "first name", "cost, net", "a;b", "level", "tags"]
WORDS = [
    ["yes", "no"],
    ["Köln", "Oulu", "New York"],
    ["red;big", "red;small", "blue;big"],
    ["Smith, Jo", "O'Hara, Al", "Li"],
    ['he said "no"', "well; maybe", "a|b", "two\nlines", "fine"],
    ["2021-03-04", "2022-11-30", "2020-01-17", "2019-07-08"],
]


def random_table(rng):
    """It has a column of numbers, without which nothing tells a header from a row."""
    count = rng.choice([4, 8, 30])

    def numbers():
        digits, size = rng.choice([0, 1, 2]), rng.choice([9, 500, 90_000])
        return [round(rng.uniform(-size / 9, size), digits) + 0.0 for _ in range(count)]

    columns = [
        numbers() if rng.random() < 0.5 else rng.choices(rng.choice(WORDS), k=count)
        for _ in range(rng.randint(1, 5))
    ]
    for column in columns:
        if rng.random() < 0.3:
            column[rng.randrange(count)] = None
    columns.insert(rng.randint(0, len(columns)), numbers())
    return dict(zip(rng.sample(NAMES, len(columns)), columns, strict=True))


def written(table, rng):
    """The bytes, and the hints that would leave no doubt."""
    separator, decimal = rng.choice(",,;;\t| "), rng.choice(["point", "point", "comma"])
    gap = "NA" if separator == " " else rng.choice(["", "", "NA", "?"])

    def spelt(cell):
        if isinstance(cell, float):
            return str(cell).removesuffix(".0").replace(".", "," if decimal == "comma" else ".")
        return gap if cell is None else cell

    rows = [[*map(spelt, row)] for row in zip(*table.values(), strict=True)]
    has_header = rng.random() < 0.75
    if has_header:
        rows.insert(0, [*table])
        if separator != " " and rng.random() < 0.2:
            rows = [[str(n - 1) if n else "", *row] for n, row in enumerate(rows)]
    text = io.StringIO()
    title = rng.choice([[], [], [], ["Survey"], ["# made on a Monday", ""], ["Sales, by town"]])
    text.writelines(line + "\n" for line in title * has_header)
    ending = rng.choice(["\n", "\r\n", separator.strip(" ") + "\n"])
    quoting = rng.choice([csv.QUOTE_MINIMAL, csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
    for row in rows:
        line = io.StringIO()
        csv.writer(line, delimiter=separator, quoting=quoting).writerow(row)
        text.write(line.getvalue().removesuffix("\r\n") + ending)
    encoding = rng.choice(["utf-8", "utf-8", "utf-8-sig", "utf-16", "cp1252"])
    data = text.getvalue().encode(encoding)
    data = rng.choice([bytes, bytes, gzip.compress, bz2.compress])(data)
    skipped = len(title) * has_header
    # A word or two do not tell a code page.
    stated = encoding if encoding == "cp1252" else None
    return data, Hints(stated, has_header, decimal, (), separator, skipped)


def read_back(path, original, hints):
    table = read_table(path, hints)
    names = [name for name in table.names if name != "(row names)"]
    assert len(names) == len(original)
    columns = []
    for name, cells in zip(names, original.values(), strict=True):
        if any(isinstance(cell, float) for cell in cells):
            numbers = NumberReader(table).read(name)
            columns.append([numbers[row] for row in range(len(table.lines))])
        else:
            columns.append([None if c in ("", "NA", "?") else c for c in table.columns[name]])
    return names if table.has_header else None, columns


def outcome(folder, seed):
    rng = random.Random(seed)
    table = random_table(rng)
    data, hints = written(table, rng)
    (path := folder / "table").write_bytes(data)
    expected = [*table] if hints.header else None, [*table.values()]
    assert read_back(path, table, hints) == expected
    try:
        assert read_back(path, table, Hints(hints.encoding)) == expected
    except InputError as error:
        return re.search(r"--(separator|header|decimal|skip-lines)", error.advice)[0]
    return "read"


def test_nearly_every_table_is_read_unaided_and_the_rest_with_the_option_named(tmp_path):
    outcomes = Counter(outcome(tmp_path, seed) for seed in range(300))
    assert outcomes["read"] >= 290


@given(st.integers(300, 1 << 32))
def test_fuzzed_tables_are_read_back_the_same_or_refused(tmp_path, seed):
    outcome(tmp_path, seed)
