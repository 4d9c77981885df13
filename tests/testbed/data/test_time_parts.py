"""Which parts of a time the testbed chooses."""

import numpy as np
import pandas as pd
import pytest

from gossip_learning.protocol.errors import InputError
from gossip_learning.testbed.data.dataset import load
from gossip_learning.testbed.data.options import DataOptions, InMemory


def loaded(effect, days=730, unit="s", rows=600, seed=0, **options):
    rng = np.random.default_rng(seed)
    at = pd.Timestamp("2023-01-01") + pd.to_timedelta(rng.random(rows) * days, "D").floor(unit)
    x = rng.normal(size=rows)
    frame = pd.DataFrame({"x": x, "at": at, "y": 9 * x + effect(at) + rng.normal(size=rows)})
    return load(DataOptions(InMemory(frame), test_rows=rows // 2, **options))


def everything(at):
    return 4 * (at.hour // 6 == 2) + 4 * (at.day_of_week == 2) + 4 * (at.month == 5)


@pytest.mark.parametrize(
    ("effect", "span", "parts"),
    [
        (everything, {}, ("hour", "weekday", "month")),
        (everything, {"unit": "D"}, ("weekday", "month")),
        (everything, {"days": 170}, ("hour", "weekday")),
        (everything, {"days": 4}, ("hour",)),
        (lambda at: 3 * np.sin(at.day_of_year / 58), {}, ("year",)),
        (lambda at: 0, {}, ("day",)),
    ],
)
def test_only_those_that_the_rows_span_and_that_tell_the_label(effect, span, parts):
    assert loaded(effect, **span).task.features[1].parts == parts


def test_dates_that_say_nothing_cost_next_to_nothing_even_in_a_small_table():
    errors = [
        [loaded(lambda at: 0, rows=300, seed=n, ignore=out).baseline_error for out in ((), ("at",))]
        for n in range(8)
    ]
    with_dates, without = np.mean(errors, axis=0)
    assert with_dates < 1.02 * without


def test_epsilon_does_without_them_unless_they_are_asked_for():
    assert "'at' (dates, which --epsilon" in "".join(loaded(everything, ranges=True).notes)
    with pytest.raises(InputError, match="cannot randomise the time feature 'at'"):
        loaded(everything, ranges=True, kinds={"at": "time"})


@pytest.mark.parametrize("kinds", [{}, {"at": "time"}])
def test_they_are_no_label(kinds):
    with pytest.raises(InputError, match="holds dates"):
        loaded(everything, label="at", kinds=kinds)
