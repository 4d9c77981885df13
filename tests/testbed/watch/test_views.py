"""The groups that peers' views make."""

import networkx
from hypothesis import given
from hypothesis import strategies as st

from gossip_learning.testbed.watch.views import links_of
from support.watching import reading

MEMBERS = st.sampled_from([f"10.0.0.{n}:7470" for n in range(1, 17)])


@given(st.dictionaries(MEMBERS, st.lists(MEMBERS, max_size=3)))
def test_groups_are_the_connected_parts_numbered_from_one(views):
    up = {peer: reading("", address=peer, view=view) for peer, view in views.items()}
    groups = {peer: row["group"] for peer, row in links_of(up).items()}
    parts = networkx.connected_components(networkx.Graph(views))
    expected = sorted(sorted(part & views.keys()) for part in parts)
    assert groups == {peer: n for n, part in enumerate(expected, 1) for peer in part}


def four_peers(within, across):
    """Two pairs, each of which has heard of the other so many periods ago."""
    up = {}
    for n in range(4):
        ages = {
            f"10.0.0.{m}:7470": within if m // 2 == n // 2 else across for m in {0, 1, 2, 3} - {n}
        }
        up[f"peer {n}"] = reading(f"10.0.0.{n}", view=[*ages], view_ages=ages)
    return list(links_of(up).values())


def test_old_entries_hide_no_partition_and_delay_makes_none():
    cut = four_peers(within=0.7, across=11)
    assert [peer["group"] for peer in cut] == [1, 1, 2, 2]
    assert (cut[0]["links"], len(cut[0]["stale_links"])) == (["10.0.0.1:7470"], 2)
    assert [peer["group"] for peer in four_peers(within=3, across=30)] == [1] * 4


def test_fixed_neighbours_are_linked_also_through_unwatched_ones():
    views = {"10.0.0.1": ["10.0.0.2:7470", "junk"], "10.0.0.2": ["10.0.0.9:1"]}
    views |= {"10.0.0.3": ["10.0.0.9:1"], "10.0.0.4": ["junk"]}
    peers = links_of({ip: reading(ip, view=view) for ip, view in views.items()})
    assert [peer["group"] for peer in peers.values()] == [1, 1, 1, 2]
