"""Which peer gets which rows."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from gossip_learning.protocol.errors import InputError
from gossip_learning.readers.packed import OtherValues, PackedRecords
from gossip_learning.testbed.data.deals import deal
from gossip_learning.testbed.data.options import DataOptions


def dealt(kind, rows, peers, **options):
    labels = OtherValues(n * 7 % 11 for n in range(rows))
    train = PackedRecords({0: OtherValues(range(rows))}, labels, range(rows))
    return deal(train, DataOptions("", peers=peers, deal=kind, **options), float, [])


@given(
    st.sampled_from(["even", "by-label", "zipf", "one-rich"]),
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
