"""The users' compose file, on a real Docker Engine, with Compose v2 and 1.29."""

import json
import re
import shlex
import shutil
import time
import warnings
from contextlib import suppress
from http.client import HTTPException

import pytest

from gossip_learning.protocol.optimiser.schedule import YOUNG
from support.containers import IMAGE, NAME, converged, demo_baseline, free_port
from support.lan import Neighbour, built
from support.manual import block, follow
from support.processes import http, run, succeeds, wait_for
from support.tasks import TALL, people

pytestmark = [pytest.mark.docker, pytest.mark.timeout(1500)]

READ_RECORDS = """
import glob, json, sqlite3
paths = glob.glob('/swarm/current/slots/*/state/peer.sqlite3')
query = 'SELECT value FROM records'
rows = {p: sqlite3.connect(f'file:{p}?immutable=1', uri=True).execute(query) for p in paths}
print(json.dumps({path: [row[0].decode() for row in found] for path, found in rows.items()}))
"""


class Compose:
    def __init__(self, program, folder, environment):
        ports = {"GOSSIP_PREDICT_PORT": str(free_port()), "GOSSIP_DASHBOARD_PORT": str(free_port())}
        self.peer, self.dashboard = (f"http://127.0.0.1:{port}" for port in ports.values())
        self.folder = folder
        self.environment = environment | ports | {"COMPOSE_HTTP_TIMEOUT": "600"}
        self._program = program

    def __call__(self, *words):
        return run(*self._program, "-p", NAME, *words, cwd=self.folder, env=self.environment)

    def up(self, *words):
        """Never pulls, whatever the file says. Version 1 has no such option, and builds anyway."""
        never = [] if self("version", "--short").startswith("1.") else ["--pull=never"]
        self("up", "-d", *never, *words)

    def follow(self, page, *phrases):
        """Runs the page's blocks that hold these phrases, on this project and with its ports."""
        compose = shlex.join(map(str, [*self._program, "-p", NAME]))
        changes = {
            "docker compose up": f"{compose} up --pull=never",
            "docker compose": compose,
            "127.0.0.1:7471": self.peer,
        }
        steps = [block(page, phrase) for phrase in phrases]
        for old, new in changes.items():
            steps = [step._replace(text=step.text.replace(old, new)) for step in steps]
        return follow(steps, self.folder, environment=self.environment)

    def containers(self, *services):
        return self("ps", "-q", *services).split()

    def wait_until_converged(self, peers):
        return wait_for(lambda: converged(self.dashboard, peers), timeout=400, pause=1)

    def state(self):
        return http(f"{self.dashboard}/api/state")[1]

    def wait_until_the_crowd_has_the_rest(self):
        """Returns the slots of the running containers."""

        def slot(container):
            found = wait_for(lambda: re.findall(r"slot (\d+):", run("docker", "logs", container)))
            return int(found[-1])

        held = sorted(map(slot, self.containers("seed", "peer")))

        def has_the_rest():
            latest = self("logs", "crowd").rpartition("hosting")[2]
            return f"hold {held}" in latest and f" {419 - len(held)} UDP peers" in latest

        wait_for(has_the_rest, timeout=300, pause=1)
        return held

    def records(self):
        return json.loads(self("exec", "-T", "proxy", "python3", "-c", READ_RECORDS))


@pytest.fixture(scope="session")
def compose_v1():
    program = shutil.which("docker-compose")
    if not program or not run(program, "version", "--short").startswith("1.29"):
        pytest.skip("install docker-compose 1.29, as Debian 12 has it")
    return [program]


@pytest.fixture
def compose(checkout, request):
    version = getattr(request, "param", "v2")
    project = Compose(request.getfixturevalue(f"compose_{version}"), *checkout)
    yield project
    try:
        project("down", "--volumes")
    except AssertionError as error:
        # Engines lose count of endpoints when many containers stop at once (moby/moby#42119).
        if "has active endpoints" not in str(error):
            raise
        warnings.warn(f"the engine will not remove the empty network {NAME}_default", stacklevel=1)
        # Compose 1 has then left the volume, and Compose 2 has removed it.
        run("docker", "volume", "rm", "--force", f"{NAME}_swarm")
    assert run("docker", "ps", "-aq", "--filter", f"label=com.docker.compose.project={NAME}") == ""


def inspect(template, containers):
    return set(run("docker", "inspect", "--format", template, *containers).split())


def neighbour_entries(containers):
    pids = inspect("{{.State.Pid}}", containers)
    return sum(len(run("cat", f"/proc/{pid}/net/arp").splitlines()) - 1 for pid in pids)


def test_no_service_asks_a_registry_for_the_image(compose):
    services = json.loads(compose("config", "--format=json"))["services"]
    assert {service.get("pull_policy") for service in services.values()} == {"never"}


def test_a_container_compiles_nothing_when_it_starts(image):
    # A storage driver may record another time for a file than the one that the build saw.
    shift = "find /opt/gossip -name daemon.py -exec touch {} +"
    start = "python3 -v -c 'import gossip_learning.peer.cli.daemon, gossip_learning.peer.peer' 2>&1"
    script = f"{shift} && {start}"
    log = run("docker", "run", "--rm", "--pull=never", "--user=0", image, "sh", "-c", script)
    sources = re.findall(r"# code object from '?(\S+?)'?$", log, re.MULTILINE)
    assert any("/asyncio/" in source for source in sources)
    assert [source for source in sources if not source.endswith(".pyc")] == []


def assert_the_readmes_query_waits_and_is_then_answered_well(compose):
    question = shlex.split(block("README.md", "curl ").text)[-1].encode()
    started, first_seen = time.monotonic(), {}

    def answered():
        with suppress(OSError, HTTPException):
            status, answer = http(f"{compose.peer}/v1/predict", question)
            first_seen.setdefault(status, round(time.monotonic() - started))
            return status == 200 and answer

    answer = wait_for(answered, timeout=400, pause=0.25)
    print(f"\nseconds until each status: {first_seen}; {answer}")
    assert [*first_seen] == [503, 200]
    assert answer["predictions"][0]["label"] == "malignant"
    assert answer["model_age"] >= YOUNG


def assert_only_this_machine_needs_no_token(compose):
    """A neighbour routes to the containers through this machine, as Docker before 28 allows."""
    address = "{{range .NetworkSettings.Networks}}{{.IPAddress}}{{end}}"
    [seed], [page] = (inspect(address, compose.containers(name)) for name in ("seed", "dashboard"))
    token = compose("exec", "-T", "seed", "cat", "/swarm/http.token").strip()
    requests = [
        [f"{seed}:7471/v1/predict", "-d", '{"instances": []}'],
        [f"{page}:7480/api/example"],
        [f"{page}:7480/api/faults", "-XPATCH", "-d", '{"drop": 0}'],
    ]
    with built(Neighbour([seed, page])) as lan:
        curl = [*lan.inside(0), "curl", "-sS", "--noproxy", "*", "-m20", "-w%{http_code}"]
        is_fixed = int(run("docker", "version", "-f{{.Server.Version}}").split(".")[0]) >= 28
        if is_fixed and not succeeds(*curl, "-m2", f"{seed}:7471/healthz"):
            return
        claims = ["-HHost: 127.0.0.1", "-HX-Forwarded-For: 127.0.0.1"]
        refusals = [run(*curl, *claims, *words) for words in requests]
        assert [refusal[-3:] for refusal in refusals] == ["401"] * 3
        assert all(f"{lan.ip(0)} is not in --public-to" in refusal for refusal in refusals)
        for words in requests:
            assert run(*curl, f"-HAuthorization: Bearer {token}", *words).endswith("200")
    assert http(f"{compose.dashboard}/api/example", headers={"Host": "site.example"})[0] == 401


def test_the_swarm_learns_through_faults_and_crashes(compose):
    compose.follow("README.md", "docker compose up")
    assert_the_readmes_query_waits_and_is_then_answered_well(compose)
    assert compose.wait_until_converged(17)["baseline_error"] == demo_baseline() > 0
    curve = [point for point in compose.state()["curve"] if point["error"] is not None]
    print("\ncycle, estimated peers and error:")
    print(*(f"{p['cycle']} {p['estimated_peers']} {p['error']:.3f}" for p in curve), sep="; ")
    # The dashboard sees the swarm learn, from long before its peers answer.
    assert curve[0]["cycle"] < YOUNG / 2
    assert curve[0]["error"] > 0.1
    wait_for(lambda: compose.state()["curve"][-1]["estimated_peers"] > 100, pause=1)  # the crowd
    names = {peer["name"] for peer in compose.state()["peers"]}
    assert names == {name[1:] for name in inspect("{{.Name}}", compose.containers("seed", "peer"))}
    assert "419 peers; 150 test rows" in compose("logs", "setup")
    example = json.loads(
        compose("exec", "-T", "seed", "head", "-n1", "/swarm/current/prepared/test.jsonl")
    )
    answer = http(f"{compose.peer}/v1/predict", {"instances": [example["features"]]})[1]
    assert answer["predictions"][0]["label"] == example["label"]
    assert http(f"{compose.peer}/v1/model")[0] == 401
    assert_only_this_machine_needs_no_token(compose)
    [answer] = compose.follow("README.md", "curl ")
    [inside] = compose.follow("deployment.md", "gossip-peer status")
    assert '"label":"malignant"' in answer
    assert "estimated_peers" in inside
    assert "worst area" in inside
    assert inspect(
        "{{range .HostConfig.PortBindings}}{{(index . 0).HostIp}}{{end}}", compose.containers()
    ) == {"127.0.0.1"}
    assert compose("exec", "-T", "seed", "id", "-u").strip() != "0"
    checked = compose.containers("seed", "peer", "proxy", "dashboard")
    wait_for(lambda: inspect("{{.State.Health.Status}}", checked) == {"healthy"}, 120, pause=1)

    def youngest():
        return min(peer["model_age"] for peer in compose.state()["peers"] if peer["up"])

    faults = f"{compose.dashboard}/api/faults"
    assert http(faults, {"drop": 0.5}, "PATCH")[0] == 200
    compose.follow("deployment.md", "gossip-testbed faults")
    assert http(faults)[1]["faults"]["delay"] == [0.5, 5]
    age = youngest()
    wait_for(lambda: youngest() > age + 15, timeout=200, pause=1)
    assert http(faults)[1]["counts"]["dropped"] > 1000
    compose.wait_until_converged(17)

    victims = [*compose.containers("seed"), *compose.containers("peer")[:6]]
    records = compose.records()
    assert len({record for [record] in records.values()}) == 17
    assert compose.wait_until_the_crowd_has_the_rest() == [*range(17)]
    run("docker", "kill", *victims)
    compose.wait_until_converged(10)
    run("docker", "start", *reversed(victims))
    compose.wait_until_converged(17)
    assert compose.records() == records
    events = "\n".join(event for point in compose.state()["curve"] for event in point["events"])
    assert re.search(f"(?s)drop 0 to 0.5.*left: [^\n]*{NAME}-seed-1.*joined: ", events)
    for victim in victims:
        log = run("sh", "-c", 'docker logs "$0" 2>&1', victim)
        before, after = re.findall(r"slot (\d+):", log)
        assert before == after
        assert int(re.findall(r"records: 1; model age: (\d+)", log)[1]) > 0

    teach = ["gossip-peer", "teach", "worst area=1900", "--label", "malignant", "--json"]
    taught = json.loads(compose("exec", "-T", "seed", *teach))
    assert (taught["records"], taught["pushed_out"]) == (2, 0)

    running = compose.containers("seed", "peer", "crowd", "proxy", "dashboard")
    assert neighbour_entries(running) < 6 * len(running)
    compose("stop")
    assert inspect("{{if .State.ExitCode}}{{.Name}}:{{.State.ExitCode}}{{end}}", running) == set()
    assert "matplotlib" not in compose("logs", "dashboard")


def knows_the_crowd(compose, container):
    """Whether most of its view are ports that the crowd has open now."""
    sockets = compose("exec", "-T", "crowd", "cat", "/proc/net/udp")
    view = json.loads(run("docker", "exec", container, "gossip-peer", "status", "--json"))["view"]
    return sum(f":{int(peer.split(':')[1]):04X} " in sockets for peer in view) > len(view) / 2


def assert_the_crowd_takes_back_what_containers_leave(compose):
    compose.up()
    held = compose.wait_until_the_crowd_has_the_rest()
    assert len(held) == 17
    starts = compose("logs", "crowd").count("hosting")
    print(f"after scaling down, containers hold {held}; the crowd has started {starts} times")
    # One container only restarts. The seed leaves a hole for certain, and the crowd's way in.
    restarted = compose.containers("peer")[0]
    run("docker", "stop", restarted)
    run("docker", "rm", "--force", *compose.containers("seed"))
    time.sleep(10)  # for the crowd to look several times
    run("docker", "start", restarted)
    assert compose.wait_until_the_crowd_has_the_rest() == held[1:]
    assert compose("logs", "crowd").count("hosting") == starts + 1
    wait_for(lambda: knows_the_crowd(compose, restarted), timeout=120, pause=1)
    compose.up()
    assert compose.wait_until_the_crowd_has_the_rest() == held
    compose.wait_until_converged(17)


def mebibytes(containers):
    usage = run("docker", "stats", "--no-stream", "--format", "{{.MemUsage}}", *containers)
    used = re.findall(r"(?m)^([\d.]+)(\w+)", usage)
    return sum(float(number) * {"GiB": 1024, "MiB": 1}.get(unit, 0) for number, unit in used)


@pytest.mark.slow
def test_the_swarm_for_a_small_machine_learns_in_little_memory(compose, image):
    compose.follow("deployment.md", "peer=3")
    assert compose.wait_until_converged(4)["period"] == 1
    assert "100 peers; 150 test rows" in compose("logs", "setup")
    memory = mebibytes(compose.containers("seed", "peer", "crowd", "proxy", "dashboard"))
    print(f"\n{memory:.0f} MiB")
    assert 100 < memory < 800


@pytest.mark.slow
def test_fifty_replicas_hold_fifty_records_and_converge(compose, image):
    started = time.monotonic()
    compose.follow("deployment.md", "peer=50")
    created = time.monotonic() - started
    compose.wait_until_converged(51)
    learned = time.monotonic() - started
    assert len({record for [record] in compose.records().values()}) == 51
    assert compose.wait_until_the_crowd_has_the_rest() == [*range(51)]
    running = compose.containers("seed", "peer", "crowd", "proxy", "dashboard")
    neighbours, memory = neighbour_entries(running), mebibytes(running)
    assert neighbours < 6 * len(running)
    print(
        f"\nup in {created:.0f} s, converged in {learned:.0f} s, "
        f"{memory:.0f} MiB, {neighbours} neighbour entries"
    )
    assert_the_crowd_takes_back_what_containers_leave(compose)


@pytest.mark.slow
def test_the_manual_shows_how_to_use_ones_own_data_and_to_start_afresh(compose, image):
    [log] = compose.follow("deployment.md", "GOSSIP_DATA=")
    assert "label 'churned'" in log
    assert compose.wait_until_converged(17)["swarm"] == "customers"
    compose.follow("deployment.md", "down --volumes")
    assert not compose.containers()
    assert NAME not in run("docker", "volume", "ls", "--quiet", "--filter", f"name={NAME}_swarm")


@pytest.mark.parametrize(
    ("compose", "learner"),
    [("v1", "auto"), ("v2", "perceptron"), ("v2", "network")],
    indirect=["compose"],
)
@pytest.mark.slow
def test_variables_choose_the_data_the_learner_and_the_faults(compose, image, learner):
    # Around zero, since the perceptron has no bias.
    rows = [
        f"{r['features']['height'] - 172},{r['features']['weight'] - 72},{r['label']}"
        for r in people(100)
    ]
    if learner != "auto":
        compose.environment |= {
            "GOSSIP_PLUGIN": f"./examples/{learner}.py",
            "GOSSIP_PREPARE": f"--learner {learner}",
        }
    (compose.folder / "my people.csv").write_text("height,weight,size\n" + "\n".join(rows))
    compose.environment |= {
        "GOSSIP_DATA": "./my people.csv",
        "GOSSIP_PERIOD": "0.2",
        "GOSSIP_DROP": "0.25",
    }
    compose.up("--scale", "peer=2")
    state = compose.wait_until_converged(3)
    assert (state["swarm"], state["period"]) == ("my people", 0.2)
    assert f"dashboard on {compose.dashboard}\n" in compose("logs", "--no-color", "dashboard")
    assert http(f"{compose.dashboard}/api/faults")[1]["faults"]["drop"] == 0.25
    task = compose("exec", "-T", "seed", "cat", "/swarm/current/prepared/task.toml")
    assert f'name = "{learner}"' in task
    assert (
        http(f"{compose.peer}/v1/predict", {"instances": [TALL]})[1]["predictions"][0]["label"]
        == "large"
    )


@pytest.mark.parametrize("compose", ["v1"], indirect=True)
@pytest.mark.slow
def test_the_old_builder_makes_a_working_image(compose):
    """Version 1 does not use BuildKit, so it shares no layer with the other tests."""
    image = compose.environment["GOSSIP_IMAGE"] = f"{IMAGE}-old"
    compose("build")
    try:
        assert "records/0.jsonl to 418.jsonl" in compose("run", "--rm", "-T", "setup")
    finally:
        run("docker", "image", "rm", image)


@pytest.mark.slow
def test_the_classic_builder_makes_the_peer_image_without_the_testbeds_stage(checkout):
    folder, environment = checkout
    image = f"{IMAGE}-classic"
    words = ["--target=peer", "--file=deploy/Dockerfile", f"--tag={image}", "--force-rm"]
    for name in ("BASE_IMAGE", "PIP_OPTIONS"):
        words.append(f"--build-arg={name}={environment.get(f'GOSSIP_{name}', '')}")
    log = run(
        "docker", "build", *words, ".", cwd=folder, env=environment | {"DOCKER_BUILDKIT": "0"}
    )
    run("docker", "image", "rm", image)
    assert re.findall(r"FROM \S+ AS (\S+)", log) == ["build-peer", "runtime", "peer"]


def test_the_peer_image_carries_no_testbed_library(build):
    image = build("peer", f"{IMAGE}-peer")
    try:
        inside = ["docker", "run", "--rm", "--network=none", image]
        assert succeeds(*inside, "python3", "-c", "from gossip_learning.peer import Peer")
        assert not any(
            succeeds(*inside, "python3", "-c", f"import {name}")
            for name in ("sklearn", "scipy", "matplotlib")
        )
        print("\npeer image adds", run(*inside, "du", "-sh", "/opt/gossip").split()[0])
    finally:
        run("docker", "image", "rm", image)
