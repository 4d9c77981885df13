"""Runs on public data. GOSSIP_TEST_DATA names a folder laid out as docs/results.md describes."""

import csv
import functools
import io
import json
import os
from contextlib import redirect_stdout
from pathlib import Path

import numpy as np
import pytest

from gossip_learning.testbed.cli.app import app
from gossip_learning.testbed.data.options import DataOptions
from support.processes import testbed_json

SEEDS = range(int(os.environ.get("GOSSIP_TEST_SEEDS", 3)))
# For runs that are costly, and clear of their bounds by more than one seed's luck.
FEW_SEEDS = range(int(os.environ.get("GOSSIP_TEST_SEEDS", 1)))
SETS = {
    "spambase": ["spambase/spambase.data"],
    "phishing": ["phishing/phishing.arff"],
    "pendigits": ["pendigits/pendigits.tra", "pendigits/pendigits.tes"],
    "reuters": ["reuters/train.dat", "reuters/test.dat"],
    **{name: [name] for name in ("breast-cancer", "diabetes", "digits")},
}


def data(train, test=None):
    if "/" not in train:
        return (train,)
    folder = Path(os.environ.get("GOSSIP_TEST_DATA", ""))
    if not (folder / train).is_file():
        pytest.skip(f"set GOSSIP_TEST_DATA to a folder with {train}; see docs/results.md#data")
    return (folder / train, "--test", folder / test) if test else (folder / train,)


def public_tables():
    """The name, rows and options of each everyday table. A quarter is held out, up to 1500 rows."""
    [index] = data("tables/index.csv")
    with index.open() as file:
        for table in csv.DictReader(file):
            words, rows = table["options"].split(), int(table["rows"])
            given = [*zip(words[::2], words[1::2], strict=True)]
            options = DataOptions(
                str(index.with_name(table["file"])),
                label=table["label"],
                test_rows=min(rows // 4, 1500),
                ignore=tuple(value for flag, value in given if flag == "--ignore"),
                kinds=dict(value.split("=") for flag, value in given if flag == "--kind"),
            )
            yield table["file"].split(".")[0], rows, options


@functools.cache
def result_of(command, *arguments):
    """A simulation runs in this process, which saves two seconds of imports each time."""
    if command != "simulate":
        return testbed_json(command, *arguments)
    with redirect_stdout(io.StringIO()) as printed:
        app([command, *map(str, arguments), "--json"])
    return json.loads(printed.getvalue())


def means(*arguments, seeds=SEEDS):
    """Over seeds: the error and log loss at each cycle, and the baseline's."""
    results = [result_of(*arguments, "--seed", seed) for seed in seeds]
    print("\n", *arguments, f"({len(seeds)} seeds)")
    curve, baseline = {}, {}
    for key in ("error", "log_loss"):
        if results[0]["curve"][0].get(key) is not None:
            points = zip(*(result["curve"] for result in results), strict=True)
            curve[key] = {same[0]["cycle"]: np.mean([p[key] for p in same]) for same in points}
            central = baseline[f"baseline_{key}"] = np.mean([r[f"baseline_{key}"] for r in results])
            shown = (f"{cycle}: {value:.4f}" for cycle, value in curve[key].items() if cycle >= 10)
            print(f"  {key}: baseline {central:.4f};", *shown)
    if results[0]["boosting_error"] is not None:
        print(f"  boosting: {np.mean([result['boosting_error'] for result in results]):.4f}")
    return curve, baseline
