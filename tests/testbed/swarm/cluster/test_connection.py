"""`--cluster`, on a Dask cluster as its users start one: its workers are daemonic processes."""

import json
import os
import re
import signal

import psutil
import pytest

from gossip_learning import testbed
from support.containers import free_port
from support.processes import ROOT, Processes, command, is_gone, refusal, testbed_json, wait_for
from support.tasks import errors

pytestmark = [pytest.mark.system, pytest.mark.xdist_group("dask")]

LOOPBACK = ["--no-dashboard", "--dashboard-address=127.0.0.1:0"]
IPS = ["127.0.0.2", "127.0.0.3"]
# It tells which records reach a process, by their labels.
TELLING = """
from gossip_learning.testbed.experiment.population import Population

encode = Population._encoded

def telling(self, shares):
    print("labels:", sorted({record["label"] for held in shares for record in held}), flush=True)
    return encode(self, shares)

Population._encoded = telling
"""


@pytest.fixture(scope="module")
def dask(tmp_path_factory):
    """The scheduler's address, and the workers' commands."""
    with Processes(tmp_path_factory.mktemp("dask")) as own:
        address = f"tcp://127.0.0.1:{(port := free_port())}"
        own.start("dask", "scheduler", "--host=127.0.0.1", f"--port={port}", *LOOPBACK)
        options = ["--nthreads=1", f"--local-directory={own.folder}", *LOOPBACK]
        workers = [
            own.start("dask", "worker", address, f"--host={ip}", f"--name=at {ip}", *options)
            for ip in IPS
        ]
        for worker in workers:
            worker.expect("Registered to")
        yield address, workers


def helpers_of(worker):
    children = psutil.Process(worker.pid).children(recursive=True)
    return [child for child in children if len(child.parents()) > len(children[0].parents())]


def test_a_run_spreads_its_peers_and_gives_each_worker_only_their_records(dask, tmp_path):
    address, workers = dask
    plugin = tmp_path / "telling.py"
    plugin.write_text((ROOT / "examples/perceptron.py").read_text() + TELLING)
    (data := tmp_path / "data.csv").write_text(
        "x,y\n" + "".join(f"{n % 2 + n / 200},{'ab'[n % 2]}\n" for n in range(80))
    )
    options = ["--peers=8", "--deal=by-label", "--partition=5:15", "--cycles=40", "--test", data]
    result = testbed_json("run", data, "--cluster", address, "--plugin", plugin, *options)
    assert [(host["address"], host["peers"]) for host in result["hosts"]] == [
        (IPS[0], 4),
        (IPS[1], 4),
    ]
    assert result["faults"]["partitioned"] > 10
    assert errors(result)[40] < 0.2
    told = [set(re.findall("labels: (.*)", worker.log)) for worker in workers]
    assert sorted(map(sorted, told)) == [["['a']"], ["['b']"]]
    assert not any(map(helpers_of, workers))


def test_a_study_gives_the_numbers_of_one_machine_and_its_runs_count_there(dask, tmp_path):
    options = {"vary": {"drop": [0, 0.5]}, "seeds": 2, "cycles": 10}
    there = testbed.study("iris", cluster=dask[0], out=tmp_path / "there", **options)
    here = testbed.study("iris", out=tmp_path / "here", jobs=1, **options)
    assert (there["failed"], there["table"]) == ([], here["table"])
    assert testbed.study("iris", out=tmp_path / "there", **options)["reused"] == 4


@pytest.mark.slow
def test_a_real_study_runs_each_swarm_on_all_workers(dask, tmp_path):
    options = {"real": True, "cycles": 3, "period": 0.1, "peers": 10, "out": tmp_path}
    assert not testbed.study("iris", cluster=dask[0], **options)["failed"]
    [saved] = tmp_path.glob("runs/*.json")
    assert [host["peers"] for host in json.loads(saved.read_text())["hosts"]] == [5, 5]


@pytest.mark.parametrize("words", [["run", "--period=0.2"], ["study", "--seeds=2"]], ids=str)
def test_a_killed_command_leaves_the_cluster_as_it_was(dask, processes, tmp_path, words):
    address, workers = dask
    options = ["iris", "--cycles=1000000", "--cluster", address]
    killed = processes.start("gossip-testbed", *words, *options, cwd=tmp_path)
    wait_for(lambda: all(map(helpers_of, workers)))
    helpers = [helper for worker in workers for helper in helpers_of(worker)]
    os.kill(killed.pid, signal.SIGKILL)
    wait_for(lambda: all(map(is_gone, helpers)))
    assert all(worker.poll() is None for worker in workers)


@pytest.mark.slow
def test_a_worker_without_the_package_is_named(dask, processes, tmp_path):
    (tmp_path / "gossip_learning.py").touch()
    words = ["worker", dask[0], "--host=127.0.0.1", "--name=bare", *LOOPBACK]
    bare = os.environ | {"PYTHONPATH": str(tmp_path)}
    worker = processes.start("dask", *words, f"--local-directory={tmp_path}", env=bare)
    worker.expect("Registered to")
    said = refusal(command("gossip-testbed", "run", "iris", "--cluster", dask[0]))
    assert said.startswith("error: bare: its gossip-learning is missing")


def test_an_address_that_is_no_scheduler_is_refused(monkeypatch):
    monkeypatch.setattr("gossip_learning.testbed.swarm.cluster.connection.CONNECT_TIMEOUT", 0.3)
    for address in (f"127.0.0.1:{free_port()}", "bogus://127.0.0.1:1"):
        with pytest.raises(testbed.InputError, match="no Dask scheduler answers at"):
            testbed.run("iris", cluster=address)
