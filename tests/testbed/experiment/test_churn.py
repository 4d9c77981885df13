"""When peers are online."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gossip_learning import testbed
from gossip_learning.testbed.experiment.churn import Churn, Presence, Replay, Trace, read_trace
from gossip_learning.testbed.experiment.settings import Experiment
from gossip_learning.testbed.simulator.arrays.simulation import ArraySimulation
from gossip_learning.testbed.simulator.nodes import NodeSimulation
from support.tasks import crowd, everyone

TIMES = st.integers(0, 20).map(lambda n: n / 2)


@pytest.mark.parametrize(
    ("churn", "share"), [(Churn(), 0.9), (Churn(online=0.25), 0.25), (Churn(online=1), 1)]
)
def test_the_share_is_online_from_the_start(churn, share):
    presence = Presence(churn, 20_000, np.random.default_rng(0))
    online = [presence.online(time).copy() for time in (0, 10, 50, 4000)]
    assert np.mean(online, axis=1) == pytest.approx([share] * 4, abs=0.015)
    assert np.mean(online[0] != online[-1]) == pytest.approx(2 * share * (1 - share), abs=0.03)


@given(st.lists(st.tuples(st.integers(0, 5), TIMES, TIMES), min_size=1), st.lists(TIMES))
def test_a_replay_follows_its_spells_at_times_in_any_order(spells, times):
    peers, starts, lengths = map(np.array, zip(*spells, strict=True))
    replay = Replay(Trace(peers, starts, starts + lengths), range(2, 5))
    for time in times:
        inside = {p for p, start, length in spells if start < (time or 0.1) <= start + length}
        assert replay.online(time).tolist() == [peer in inside for peer in range(2, 5)]


@pytest.mark.parametrize("how", [{}, {"engine": "nodes"}, {"baseline": "fedavg"}], ids=str)
def test_peers_send_only_while_the_trace_has_them_online(tmp_path, how):
    rows = [f"{peer},{peer % 2 * 5},10" for peer in range(18)]
    (trace := tmp_path / "trace.csv").write_text("\n".join(["peer,from,to", *rows]))
    result = testbed.simulate("iris", peers=20, cycles=20, churn_trace=trace, **how)
    assert [point["online"] for point in result["curve"]] == [9, 9, 9, 9, 18, 0, 0]
    sent = [point["datagrams_per_peer"] for point in result["curve"]]
    assert 0 < sent[3] < sent[4] == sent[-1]
    assert "2 of the 20 peers are not in the trace" in result["warnings"][0]
    assert "ends at cycle 10 of 20" in result["warnings"][1]


@pytest.mark.parametrize(
    "text", ["0,1.5,3\n1,0,9\n", "To;Peer;From;note\n3;0;1,5;x\n9;1;0;y\n"], ids=["bare", "named"]
)
def test_a_trace_is_read_as_any_table_is(tmp_path, text):
    (path := tmp_path / "trace.csv").write_text(text)
    trace = read_trace(path, 2)
    assert [list(part) for part in (trace.peers, trace.starts, trace.ends)] == [
        [0, 1],
        [1.5, 0],
        [3, 9],
    ]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("peer,start,end\n0,0,1", "has the columns peer, from and to"),
        ("peer,from,to\n0,0,1\n2,0,1", "line 3: peers are numbered from 0 to 1"),
        ("peer,from,to\n0.5,0,1", "line 2: peers are numbered"),
        ("peer,from,to\n0,0,1\n1,5,4", "line 3: a spell needs 0 <= from <= to"),
        ("peer,from,to\n0,0,1\n1,5,", "line 3: a spell needs a number"),
        ("peer,from,to\n0,0 min,1 min", "not in cycles"),
    ],
)
def test_a_bad_trace_is_refused_with_its_line(tmp_path, text, message):
    (path := tmp_path / "trace.csv").write_text(text)
    with pytest.raises(testbed.InputError, match=message):
        read_trace(path, 2)


@pytest.mark.parametrize("engine", [ArraySimulation, NodeSimulation])
def test_peers_that_wake_among_sleepers_soon_find_the_swarm(engine):
    """Of 200 peers, 30 are always online, and 30 wake after their views have expired."""
    trace = Trace(np.arange(60), np.repeat([0, 55], 30), np.full(60, 99))
    simulation = engine(crowd(200), Experiment(None, churn=trace))
    simulation.run_until(62)
    # With one call in each cycle, a third of them would still have no model of the swarm's.
    assert np.sum(everyone(simulation).outgoing(0, np.arange(30, 60), False)[0].age > 20) >= 27
