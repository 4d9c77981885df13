"""The Swarm stack on a one-node cluster, and the systemd unit."""

import shutil
import subprocess

import pytest

from support.containers import IMAGE, NAME, build_image, converged, demo_baseline, free_port
from support.processes import BIN, ROOT, command, run, succeeds, wait_for


@pytest.fixture
def cluster(checkout):
    if run("docker", "info", "--format", "{{.Swarm.LocalNodeState}}").strip() != "inactive":
        pytest.skip("this engine already belongs to a Swarm")
    run("docker", "swarm", "init", "--advertise-addr=127.0.0.1", "--listen-addr=127.0.0.1")
    yield
    succeeds("docker", "stack", "rm", NAME)
    wait_for(lambda: not run("docker", "ps", "-aq", "--filter", f"name={NAME}_"), pause=1)
    run("docker", "swarm", "leave", "--force")
    for volume in run("docker", "volume", "ls", "-q", "--filter", f"name={NAME}_").split():
        run("docker", "volume", "rm", volume)


@pytest.mark.docker
@pytest.mark.timeout(1500)
def test_the_stack_converges(checkout, cluster):
    folder, environment = checkout
    build_image(checkout, "testbed", IMAGE)
    secrets = {name: command("gossip-peer", "keygen").stdout for name in ("key", "token")}
    for name, secret in secrets.items():
        run("docker", "secret", "create", f"gossip-{name}", "-", input=secret)
    port = free_port()
    environment = environment | {"GOSSIP_DASHBOARD_PORT": str(port), "GOSSIP_PERIOD": "0.5"}
    deploy = ["docker", "stack", "deploy", "--resolve-image=never", "-c", "deploy/stack.yml"]
    run(*deploy, NAME, cwd=folder, env=environment)
    bearer = {"Authorization": f"Bearer {secrets['token'].strip()}"}
    try:
        state = wait_for(
            lambda: converged(f"http://127.0.0.1:{port}", 16, bearer), timeout=240, pause=1
        )
    except AssertionError:
        pytest.fail(run("docker", "stack", "ps", "--no-trunc", NAME))
    assert state["baseline_error"] == demo_baseline()
    assert all(peer["records"] == 1 for peer in state["peers"])
    assert len(run("docker", "volume", "ls", "-q", "--filter", f"name={NAME}_peer-").split()) == 16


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
