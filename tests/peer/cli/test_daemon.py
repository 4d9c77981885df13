"""`gossip-peer` as separate processes."""

import json
import os
import resource
import signal
import socket

import jsonschema
import pytest

from support.processes import command, http, refusal, testbed_json, wait_for
from support.tasks import SHORT, TALL, make_task, people, ring

HANG_UP_WHILE_IMPORTING = """
import os, signal, sys

def hang_up(event, details):
    if event == "import" and details[0] in ("cyclopts", "aiohttp"):
        os.kill(os.getpid(), signal.SIGHUP)

sys.addaudithook(hang_up)
"""


def labels(daemon, instances=(SHORT, TALL)):
    answer = http(f"{daemon.url}/v1/predict", {"instances": instances})[1]
    return [prediction["label"] for prediction in answer.get("predictions", ())]


def test_a_dozen_daemons_learn_together_and_one_survives_sigkill(processes, task_file):
    seed = processes.daemon(task_file, "0").ready()
    others = [processes.daemon(task_file, str(n), "--join", seed.address) for n in range(1, 12)]
    daemons = [seed, *(daemon.ready() for daemon in others)]
    for daemon, record in zip(daemons, people(12), strict=True):
        assert http(f"{daemon.url}/v1/records", record) == (200, {"records": 1, "pushed_out": 0})
    wait_for(lambda: all(labels(daemon) == ["small", "large"] for daemon in daemons))
    wait_for(lambda: all(len(daemon.status()["view"]) == 11 for daemon in daemons))
    age = daemons[5].status()["model_age"]
    wait_for(lambda: daemons[5].status()["model_age"] > age + 60)
    # With the others stopped, whatever it knows afterwards came from its own folder.
    for daemon in daemons:
        daemon.kill() if daemon in (seed, daemons[5]) else daemon.send_signal(signal.SIGSTOP)
    daemons[5].wait()
    again = processes.daemon(task_file, "5", "--join", seed.address).ready()
    status, answers = again.status(), labels(again)
    for daemon in others:
        daemon.send_signal(signal.SIGCONT)
    assert (status["records"], status["received"], answers) == (1, 0, ["small", "large"])
    assert status["model_age"] >= age
    wait_for(
        lambda: again.status()["received"] > 5 and seed.address not in daemons[1].status()["view"]
    )


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_it_stops_cleanly(processes, task_file, number):
    daemon = processes.daemon(task_file, "state").ready()
    daemon.send_signal(number)
    assert daemon.wait(20) == 0
    assert daemon.log.endswith("stopped\n")


def test_a_sighup_during_start_up_waits_until_it_can_reload(processes, task_file, tmp_path):
    (tmp_path / "sitecustomize.py").write_text(HANG_UP_WHILE_IMPORTING)
    environment = os.environ | {"PYTHONPATH": str(tmp_path)}
    daemon = processes.daemon(task_file, "state", env=environment).ready()
    daemon.expect("reloaded")
    assert daemon.status()["records"] == 0


def test_mistakes_get_one_clear_line(processes, task_file, tmp_path):
    running = processes.daemon(task_file, "taken").ready()
    (tmp_path / "bad.toml").write_text("name = ")
    secret = command("gossip-peer", "keygen").stdout.strip()
    for arguments, message in [
        (["--listen", running.address], "already in use"),
        (["--http", running.url.removeprefix("http://")], "already in use"),
        (["--state", tmp_path / "taken"], "another peer is running"),
        (["--task", tmp_path / "bad.toml"], "bad.toml: not valid TOML"),
        (["--records", tmp_path / "none"], "No such file"),
        (["--key-file", secret], "key file"),
    ]:
        usual = {"--task": task_file, "--state": tmp_path / "s"}
        usual |= dict.fromkeys(("--listen", "--http"), "127.0.0.1:0")
        words = [f"{flag}={value}" for flag, value in (usual | dict([arguments])).items()]
        done = command("gossip-peer", "run", *words, timeout=30)
        assert done.stderr == refusal(done) + "\n"
        assert message in done.stderr
        assert secret not in done.stderr


@pytest.mark.parametrize("is_abstract", [False, True])
def test_a_service_manager_hears_when_the_peer_is_ready(
    processes, task_file, tmp_path, is_abstract
):
    name = f"gossip-notify-{os.getpid()}" if is_abstract else str(tmp_path / "notify")
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind("\0" * is_abstract + name)
        manager.settimeout(60)
        environment = os.environ | {"NOTIFY_SOCKET": "@" * is_abstract + name}
        daemon = processes.daemon(task_file, "state", env=environment)
        assert manager.recv(100) == b"READY=1"
    assert "API on" in daemon.log


def test_a_service_manager_can_tell_a_mistake_from_a_busy_port(processes, task_file, tmp_path):
    managed = os.environ | {"NOTIFY_SOCKET": str(tmp_path / "nobody listens")}
    alone = {name: value for name, value in managed.items() if name != "NOTIFY_SOCKET"}
    running = processes.daemon(task_file, "running", env=managed).ready()
    for arguments, environment, status in [
        (["--key-file", tmp_path / "none"], managed, 78),
        (["--key-file", tmp_path / "none"], alone, 1),
        (["--capacity", 0], managed, 78),
        (["--capacty", 1], managed, 2),
        (["--listen", running.address], managed, 1),
    ]:
        daemon = processes.daemon(task_file, "state", *arguments, env=environment)
        assert daemon.wait(60) == status
        [line] = daemon.log.splitlines()
        assert line.startswith("error: ")
    assert running.status()["records"] == 0


def test_the_client_commands_and_environment_variables(processes, task_file, tmp_path):
    settings = {"TASK": task_file, "STATE": tmp_path / "s", "CAPACITY": 9}
    settings |= {"LISTEN": "127.0.0.1:0", "HTTP": "127.0.0.1:0"}
    environment = os.environ | {f"GOSSIP_{name}": str(value) for name, value in settings.items()}
    daemon = processes.start("gossip-peer", "run", env=environment).ready()

    def client(*arguments, **options):
        return command("gossip-peer", *arguments, "--url", daemon.url, **options)

    assert "no trained model" in refusal(client("predict", "height=1"))
    assert (
        client("teach", "height=150", "weight=50", "--label", "small").stdout == "records held: 1\n"
    )
    assert client("teach", json.dumps({"features": TALL, "label": "large"})).returncode == 0
    assert (
        client("teach", input="size;weight;height\nsmall;52,5;149\nlarge;99;190\n").returncode == 0
    )
    assert json.loads(client("status", "--json").stdout)["records"] == 4
    wait_for(lambda: labels(daemon) == ["small", "large"])
    assert client("predict", "[195, 95]").stdout.startswith("large\tscore")
    answer = json.loads(client("predict", "--json", input="height,weight\n150,50\n195,95\n").stdout)
    assert [prediction["label"] for prediction in answer["predictions"]] == ["small", "large"]
    assert client("forget").returncode == 0
    assert ["records", "0"] in map(str.split, client("status").stdout.splitlines())
    daemon.terminate()
    daemon.wait()
    assert "no answer from" in refusal(client("status"))


def test_keys_rotate_without_a_rejected_datagram(processes, task_file, tmp_path):
    old, new = (command("gossip-peer", "keygen").stdout for _ in range(2))
    keys = tmp_path / "keys"
    keys.write_text(old)
    seed = processes.daemon(task_file, "0", "--key-file", keys).ready()
    joining = ["--key-file", keys, "--join", seed.address]
    daemons = [seed, *(processes.daemon(task_file, name, *joining).ready() for name in "12")]

    def hear_more(daemon):
        received = daemon.status()["received"]
        wait_for(lambda: daemon.status()["received"] > received + 3)

    first_ids = seed.status()["keys"]
    for step, text in enumerate((old + new, new + old, new), 1):
        keys.write_text(text)
        for daemon in daemons:
            daemon.send_signal(signal.SIGHUP)
            daemon.expect(rf"(?s)(reloaded.*){{{step}}}")
            hear_more(daemon)
    keys.write_text("oops")
    seed.send_signal(signal.SIGHUP)
    seed.expect("kept the old keys")
    hear_more(seed)
    assert [daemon.status()["rejected"] for daemon in daemons] == [{}] * 3
    assert seed.status()["keys"] != first_ids
    assert old.strip() not in seed.log
    assert new.strip() not in seed.log


def test_a_disk_that_takes_no_more_gets_a_clear_answer_and_loses_nothing(processes, tmp_path):
    task = tmp_path / "text.toml"
    task.write_text(make_task(features=[{"name": "note", "kind": "text", "buckets": 8}]).to_toml())

    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, 100_000))

    daemon = processes.daemon(task, "state", preexec_fn=limit).ready()
    assert http(f"{daemon.url}/v1/records", {"features": ["kept"], "label": "small"})[0] == 200
    status, answer = http(
        f"{daemon.url}/v1/records", {"features": ["x " * 90_000], "label": "large"}
    )
    assert status == 507
    assert "state" in answer["error"]
    assert http(f"{daemon.url}/v1/predict", {"instances": [["kept"]]})[0] == 200
    daemon.kill()
    daemon.wait()
    assert processes.daemon(task, "state").ready().status()["records"] == 1
    assert b"kept" in (tmp_path / "state" / "peer.sqlite3").read_bytes()


def test_a_file_of_cases_gets_one_harmless_line_for_each(processes, tmp_path):
    label = "\x1b[2Jsmall\n\u202e"
    task = make_task(label={"name": "size", "classes": [label, "large"]})
    (tmp_path / "task.toml").write_text(task.to_toml())
    (tmp_path / "mine.json").write_text(json.dumps({"features": SHORT, "label": label}))
    daemon = processes.daemon(
        tmp_path / "task.toml", "s", "--records=mine.json", cwd=tmp_path
    ).ready()
    cases = "a title\nheight::weight\n150::50\n::\n140::45\n"
    options = ["--separator=::", "--skip-lines=1", "--url", daemon.url]
    lines = command("gossip-peer", "predict", *options, input=cases).stdout.splitlines()
    assert [line.partition("\t")[0] for line in lines] == [r"\x1b[2Jsmall\n\u202e"] * 3


def test_daemons_learn_a_ring_with_a_hidden_layer_and_keep_it(processes, tmp_path):
    features = [{"name": "height", "typical": [155, 185]}, {"name": "weight", "typical": [55, 85]}]
    task, unseen = tmp_path / "task.toml", ring(200, seed=1)
    task.write_text(make_task(features=features, learner={"name": "mlp"}, period=0.02).to_toml())
    (test := tmp_path / "test.jsonl").write_text("\n".join(map(json.dumps, unseen)))
    daemons = []
    for label in ("small", "large"):
        held = [json.dumps(record) for record in ring(400) if record["label"] == label]
        (records := tmp_path / f"{label}.jsonl").write_text("\n".join(held))
        join = ["--join", daemons[0].address] if daemons else []
        options = ["--records", records, "--capacity", 400, *join]
        daemons.append(processes.daemon(task, label, *options).ready())

    def error(*watched):
        urls = [daemon.url for daemon in watched]
        return testbed_json("watch", *urls, "--test", test, "--duration", 0)["curve"][-1]["error"]

    def has_learned(daemon):
        answers = labels(daemon, [record["features"] for record in unseen])
        return sum(a == r["label"] for a, r in zip(answers, unseen, strict=False)) > 188

    wait_for(lambda: all(map(has_learned, daemons)), pause=0.2)
    assert error(*daemons) < 0.1
    components = http(f"{daemons[0].url}/openapi.json")[1]["components"]
    schema = components["schemas"]["Model"] | {"components": components}
    model = http(f"{daemons[0].url}/v1/model?voters=true")[1]
    jsonschema.validate(model, schema | {"additionalProperties": False})
    for daemon in daemons:
        daemon.terminate()
    assert error(processes.daemon(task, "small", "--capacity", 400, "--period", 999).ready()) < 0.1


def test_a_store_that_was_cut_to_nothing_is_not_worth_a_restart(processes, task_file, tmp_path):
    (tmp_path / "state").mkdir()
    (tmp_path / "state/peer.sqlite3").touch()
    daemon = processes.daemon(task_file, "state")
    assert daemon.wait(60) == 78
    assert "is damaged" in daemon.log
