"""Which peer gets which rows."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gossip_learning.protocol.errors import InputError
from gossip_learning.protocol.task.compiled import CompiledTask
from gossip_learning.readers.packed import OtherValues, PackedRecords
from gossip_learning.testbed.data.deals import deal
from gossip_learning.testbed.data.options import DataOptions, Dirichlet
from support.tasks import make_task

COMPILED = CompiledTask(make_task(label={"classes": [*range(11)]}))


def dealing(kind, rows, peers, compiled=COMPILED, **options):
    """The test rows are the training rows again."""
    labels = OtherValues.of([[n * 7 % 11 for n in range(rows)]])
    train = PackedRecords({0: OtherValues.of([range(rows)])}, labels, np.arange(rows))
    return deal(train, train, DataOptions("", peers=peers, deal=kind, **options), compiled, [])


def dealt(*arguments, **options):
    return dealing(*arguments, **options)[0]


@given(
    st.sampled_from(["even", "by-label", "zipf", "one-rich", *map(Dirichlet, (1e-6, 0.3, 1e9))]),
    st.integers(1, 60),
    st.integers(0, 500),
)
def test_every_row_goes_to_one_peer_and_every_peer_gets_one(kind, peers, spare):
    shares = dealt(kind, peers + spare, peers)
    assert len(shares) == peers
    assert all(shares)
    assert sorted(r["features"][0] for share in shares for r in share) == [*range(peers + spare)]


@pytest.mark.parametrize(
    ("kind", "sizes"),
    [("even", [51, 51, 51, 52]), ("zipf", [144, 36, 16, 9]), ("one-rich", [202, 1, 1, 1])],
)
def test_the_shares(kind, sizes):
    assert [*map(len, dealt(kind, 205, 4))] == sizes


def test_by_label_gives_each_peer_a_stretch_of_the_labels():
    assert [{r["label"] for r in share} for share in dealt("by-label", 44, 11)] == [
        {n} for n in range(11)
    ]


@pytest.mark.parametrize(
    ("peers", "each", "message"),
    [(None, 1, "needs --peers"), (11, 1, "one of 10 rows"), (2, 2, "no --records-per-peer")],
)
def test_an_impossible_deal_is_explained(peers, each, message):
    with pytest.raises(InputError, match=message):
        dealt("even", 10, peers, records_per_peer=each)


@pytest.mark.parametrize("alpha", [0.1, 1, 100])
def test_a_dirichlet_deal_has_its_variance_and_test_rows_follow_the_training_rows(alpha):
    variances = []
    for seed in range(10):
        shares, owners = dealing(Dirichlet(alpha), 5500, 5, seed=seed)
        held = np.array([np.bincount([r["label"] for r in s], minlength=11) for s in shares])
        labels = np.arange(5500) * 7 % 11
        tested = [np.bincount(labels[owners == peer], minlength=11) for peer in range(5)]
        np.testing.assert_array_equal(held, tested)
        variances.append((held / 500).var())
    assert np.mean(variances) == pytest.approx(0.2 * 0.8 / (5 * alpha + 1), rel=0.15)


def test_a_dirichlet_deal_of_numbers_shares_out_bands_of_them():
    compiled = CompiledTask(make_task(label={"kind": "number"}))
    shares = dealt(Dirichlet(1e-6), 1100, 3, compiled)
    assert sum(len({r["label"] for r in share}) for share in shares) <= 11 + 2
