"""Fixed neighbours in an experiment."""

import networkx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gossip_learning.protocol.errors import InputError
from gossip_learning.testbed.experiment.settings import Experiment
from gossip_learning.testbed.experiment.topology import make_topology
from gossip_learning.testbed.simulator.arrays.membership import Neighbourhoods
from gossip_learning.testbed.simulator.engines import simulate
from support.tasks import crowd


@given(st.sampled_from(["ring", "grid", "regular:4"]), st.integers(5, 40), st.integers(0, 9))
def test_neighbours_are_mutual_and_as_many_as_the_kind_says(kind, peers, seed):
    topology = make_topology(kind, peers, seed)
    assert all(n in topology.of(other) for n in range(peers) for other in topology.of(n))
    degrees = set(np.diff(topology.starts))
    assert degrees <= {"ring": {2}, "grid": {1, 2, 3, 4}, "regular:4": {4}}[kind]
    assert kind == "regular:4" or topology.warning is None


@pytest.mark.parametrize(
    "text",
    [
        "0 1\n1 2\n",
        'from,to\r\n"0","1"\r\n2,1,\r\n',
        "# a path\n0\t1 # first\n\n1.0;2.0\n1 0",
        None,
    ],
)
def test_an_edge_list_is_read_as_people_and_networkx_write_it(tmp_path, text):
    path = tmp_path / "edges"
    path.write_text(text) if text else networkx.write_edgelist(networkx.path_graph(3), path)
    topology = make_topology(str(path), 3, 0)
    assert [topology.of(n) for n in range(3)] == [[1], [0, 2], [1]]


@pytest.mark.parametrize(
    ("kind", "text", "cause"),
    [
        ("regular:5", None, "from 1 to 4"),
        ("regular", None, "from 1 to 4"),
        ("regular:3", None, "must be even"),
        ("rign", None, "ring, grid"),
        (None, "0 1\n1 5", "line 2.*from 0 to 4"),
        (None, "2 2", "two different peers"),
        (None, "0 1 2 3", "line 1: expected"),
        (None, "0 1\na b", "line 2: expected"),
        (None, "0,1\n#REF!,2", "line 2: expected"),
        (None, "-1 1", "line 1: expected"),
        (None, "from to", "no edges"),
    ],
)
def test_a_bad_topology_is_refused(tmp_path, kind, text, cause):
    (tmp_path / "edges").write_text(text or "")
    with pytest.raises(InputError, match=cause):
        make_topology(kind or str(tmp_path / "edges"), 5, 0)


@pytest.mark.parametrize("engine", ["arrays", "nodes"])
def test_each_part_of_a_split_graph_keeps_to_itself_and_there_is_a_warning(tmp_path, engine):
    (tmp_path / "edges").write_text("0 1\n1 2\n3 4\n4 5\n")
    topology = make_topology(str(tmp_path / "edges"), 7, 0)
    result = simulate(crowd(7), Experiment(30, topology=topology), engine=engine)
    assert "not connected: it has 3 parts" in result["warnings"][0]
    assert result["curve"][-1]["estimated_peers"] == 3
    assert result["views"] == {"known": 6, "max_in_degree": 2}


@pytest.mark.parametrize("engine", ["arrays", "nodes"])
def test_a_partition_leaves_two_connected_halves_of_a_ring(engine):
    experiment = Experiment(30, topology=make_topology("ring", 8, 0), partition=(0, 30))
    assert simulate(crowd(8), experiment, engine=engine)["curve"][-1]["estimated_peers"] == 4


@pytest.mark.parametrize("is_wary", [False, True])
def test_on_arrays_too_masked_steps_never_go_to_one_neighbour_twice_in_a_row(is_wary):
    experiment, peers = Experiment(topology=make_topology("grid", 9, 0)), np.arange(9)
    swarm = Neighbourhoods(9, experiment, is_wary)
    targets = np.array(
        [swarm.begin_cycle(peers, now, peers < 0, 0 * peers).targets for now in range(40)]
    )
    assert [set(each) for each in targets.T] == [set(experiment.topology.of(n)) for n in peers]
    assert (targets[1:] != targets[:-1]).all() == is_wary
