"""The Swarm stack on one engine and on three, and the systemd unit."""

import json
import os
import shutil
import subprocess
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import pytest

from support import cluster
from support.containers import IMAGE, NAME, converged, demo_baseline, free_port
from support.processes import BIN, ROOT, command, run, succeeds, wait_for

REPLICAS = 16


class Stack:
    """Deployed by a manager's `docker`. `inside` calls a function on that manager's network."""

    def __init__(self, docker, inside=lambda function: function()):
        self._docker, self._inside = docker, inside
        secrets = {name: command("gossip-peer", "keygen").stdout for name in ("key", "token")}
        for name, secret in secrets.items():
            docker("secret", "create", f"gossip-{name}", "-", input=secret)
        port = str(free_port())
        settings = {"GOSSIP_IMAGE": IMAGE, "GOSSIP_DASHBOARD_PORT": port, "GOSSIP_PERIOD": "0.5"}
        deploy = ["stack", "deploy", "--resolve-image=never", "-c", ROOT / "deploy" / "stack.yml"]
        docker(*deploy, NAME, env=os.environ | settings)
        bearer = {"Authorization": f"Bearer {secrets['token'].strip()}"}
        self._converged = partial(converged, f"http://127.0.0.1:{port}", REPLICAS, bearer)

    def wait_for(self, condition):
        try:
            return wait_for(condition, timeout=240, pause=1)
        except AssertionError as error:
            pytest.fail(f"{error}\n{self._docker('stack', 'ps', '--no-trunc', NAME)}")

    def wait_until_converged(self, also=lambda peers: True):
        """The dashboard's state, once the peers that are up meet a further condition."""

        def state():
            found = self._inside(self._converged)
            return found and also([peer for peer in found["peers"] if peer["up"]]) and found

        return self.wait_for(state)

    def placement(self, service):
        """The node of each task that should run, by slot."""
        listing = ["service", "ps", "--filter=desired-state=running", "--format={{json .}}"]
        tasks = map(json.loads, self._docker(*listing, f"{NAME}_{service}").splitlines())
        return {int(task["Name"].rpartition(".")[2]): task["Node"] for task in tasks}


@pytest.fixture
def one_node(checkout):
    if run("docker", "info", "--format", "{{.Swarm.LocalNodeState}}").strip() != "inactive":
        pytest.skip("it needs a Docker Engine that belongs to no Swarm")
    run("docker", "swarm", "init", "--advertise-addr=127.0.0.1", "--listen-addr=127.0.0.1")
    yield
    succeeds("docker", "stack", "rm", NAME)
    wait_for(lambda: not run("docker", "ps", "-aq", "--filter", f"name={NAME}_"), pause=1)
    run("docker", "swarm", "leave", "--force")
    for volume in run("docker", "volume", "ls", "-q", "--filter", f"name={NAME}_").split():
        run("docker", "volume", "rm", volume)


@pytest.fixture
def engines(request):
    if obstacle := cluster.obstacle():
        pytest.skip(obstacle)
    image = request.getfixturevalue("image")
    # Not tmp_path, which can be too long for a socket's name.
    with TemporaryDirectory() as folder, cluster.swarm_of(3, image, Path(folder)) as engines:
        yield {engine.name: engine for engine in engines}


def containers(engine, service):
    return engine.docker("ps", "-q", f"--filter=name={NAME}_{service}").split()


def volumes(docker):
    """The slots whose state an engine keeps."""
    names = docker("volume", "ls", "-q", f"--filter=name={NAME}_peer-").split()
    return {int(name.rpartition("-")[2]) for name in names}


def knows_the_crowd(engine, crowds_engine):
    """Whether a replica has one of its peers in view. They are no seeds, so only gossip tells."""
    template = "--format={{range .NetworkSettings.Networks}}{{.IPAddress}}{{end}}"
    ip = crowds_engine.docker("inspect", template, *containers(crowds_engine, "crowd")).strip()
    status = engine.docker("exec", containers(engine, "peer")[0], "gossip-peer", "status", "--json")
    return any(address.startswith(f"{ip}:") for address in json.loads(status)["view"])


def records(peers):
    return sorted(peer["records"] for peer in peers)


@pytest.mark.docker
@pytest.mark.slow
@pytest.mark.timeout(1500)
def test_the_stack_converges(image, one_node):
    docker = partial(run, "docker")
    state = Stack(docker).wait_until_converged()
    assert state["baseline_error"] == demo_baseline()
    assert records(state["peers"]) == [1] * REPLICAS
    assert len(volumes(docker)) == REPLICAS


@pytest.mark.docker
@pytest.mark.slow
@pytest.mark.timeout(1500)
def test_three_engines_learn_together_and_outlast_a_drain(engines):
    manager = engines["node1"]

    def make(engine, availability):
        manager.docker("node", "update", f"--availability={availability}", engine.name)

    def gossip_crosses(nodes):
        """Returns the crowd's engine."""
        assert set(stack.placement("peer").values()) == nodes
        crowd = engines[stack.placement("crowd")[1]]
        stack.wait_for(lambda: all(knows_the_crowd(engines[node], crowd) for node in nodes))
        return crowd

    # So that the crowd lands on a worker, which can be drained without losing the dashboard.
    make(manager, "pause")
    stack = Stack(manager.docker, manager.inside)
    stack.wait_for(lambda: stack.placement("crowd") and len(stack.placement("peer")) == REPLICAS)
    make(manager, "active")
    stack.wait_until_converged()
    drained = gossip_crosses({"node2", "node3"})
    slots = {slot for slot, node in stack.placement("peer").items() if node == drained.name}
    leaving = containers(drained, "")
    drained.docker("exec", containers(drained, "peer")[0], "gossip-peer", "forget")
    stack.wait_until_converged(lambda peers: records(peers) == [0] + [1] * (REPLICAS - 1))

    make(drained, "drain")
    stack.wait_for(lambda: not containers(drained, ""))
    assert set(drained.docker("inspect", "--format={{.State.ExitCode}}", *leaving).split()) == {"0"}
    # The state stays behind, so the replica that forgot its record starts with it again.
    state = stack.wait_until_converged(lambda peers: records(peers) == [1] * REPLICAS)
    assert volumes(drained.docker) == slots
    gossip_crosses(set(engines) - {drained.name})
    age = max(peer["model_age"] for peer in state["peers"] if peer["up"])
    stack.wait_until_converged(
        lambda peers: all(peer["model_age"] > age or peer["sharing"] == "resting" for peer in peers)
    )


def test_systemd_accepts_the_unit(tmp_path):
    if not shutil.which("systemd-analyze"):
        pytest.skip("systemd-analyze is not installed")
    unit = (ROOT / "deploy" / "gossip-peer.service").read_text()
    # It insists that the program exists.
    (tmp_path / "gossip-peer.service").write_text(
        unit.replace("/opt/gossip-learning/bin", str(BIN))
    )
    verify = ["systemd-analyze", "verify", tmp_path / "gossip-peer.service"]
    done = subprocess.run(verify, capture_output=True, text=True)
    assert done.returncode == 0
    assert "gossip-peer" not in done.stderr
