"""`run` and `study` with --hosts, on three hosts that each have a real sshd."""

import json
import os
import re
import signal
import subprocess
import sys
from contextlib import contextmanager
from itertools import permutations
from pathlib import Path

import pytest

from support.lan import HUB, built
from support.manual import block, follow
from support.processes import BIN, ROOT, refusal, run, testbed_json, wait_for
from support.ssh_lan import SshLan
from support.tasks import errors

pytestmark = [pytest.mark.lan, pytest.mark.timeout(300)]

HOSTS = "--hosts=pi1,pi2,pi3"
COUNT_GOSSIP = """
counter from0 {} ; counter from1 {} ; counter from2 {}
chain arriving {
    type filter hook input priority 0
    iifname eth0 meta l4proto udp ip saddr 10.77.0.1 counter name from0
    iifname eth0 meta l4proto udp ip saddr 10.77.0.2 counter name from1
    iifname eth0 meta l4proto udp ip saddr 10.77.0.3 counter name from2
}
"""
BLOCK_UDP = """
chain arriving {
    type filter hook input priority 0
    ip saddr 10.77.0.1 meta l4proto udp drop
}
"""
# Stand-ins for what the manual's install loop runs. A host is a folder, and pip only takes notes.
STAND_INS = {
    "python3": 'mkdir -p "$3/bin" && touch "$3/bin/activate" && cp "$(command -v pip)" "$3/bin"',
    "scp": 'cp "$1" "${2%:}"',
    "ssh": 'cd "$1" && exec sh -c "$2"',
    "pip": """case $1 in
        freeze) echo distributed==7;;
        wheel) [ -z "$BROKEN" ] && touch "$4/ours.whl";;
        install) echo "$@" >>installed;;
    esac""",
}


@contextmanager
def network(folder, version=4):
    with built(SshLan(version, 3, folder)) as lan:
        try:
            yield lan
        finally:
            lan.shut_down()


@pytest.fixture
def lan(tmp_path):
    with network(tmp_path) as lan:
        yield lan


def boot_all(lan):
    for number in range(lan.hosts):
        lan.boot(number)


def clock(offset):
    [library] = Path("/usr/lib").glob("*/faketime/libfaketime.so.1")
    return {"LD_PRELOAD": library, "FAKETIME": offset, "FAKETIME_DONT_FAKE_MONOTONIC": 1}


def as_user(lan, *arguments):
    words = [*lan.user, BIN / "gossip-testbed", *map(str, arguments)]
    return subprocess.run(words, capture_output=True, text=True, input="")


def printed_json(process):
    found = json.loads(process.expect(r"(?m)^{.*}$", timeout=120)[0])
    assert process.wait() == 0
    assert "Traceback" not in process.log
    return found


def listening(lan, namespace):
    lines = run("ip", "netns", "exec", namespace, "ss", "-Htln").splitlines()
    return [place for line in lines if not (place := line.split()[3]).endswith(":22")]


def test_gossip_crosses_the_links_and_learns_as_on_one_machine(lan, processes, tmp_path):
    for number, offset in enumerate(["+0", "-400d", "+3h"]):
        lan.boot(number, **clock(offset))
        lan.filter(number, COUNT_GOSSIP)
    experiment = ["breast-cancer", "--test-rows=200", "--drop=0.5", "--delay=1:10", "--cycles=130"]
    more = [HOSTS, "--report", tmp_path / "report.html", "--json"]
    command = processes.start("gossip-testbed", "run", *experiment, *more, prefix=lan.user)

    command.expect("UDP peers")
    for namespace in lan.namespaces:
        [place] = listening(lan, namespace)  # Dask's own, and so no dashboard
        words = [*lan.user, "openssl", "s_client", "-tls1_2", "-connect", place]
        stranger = subprocess.run(words, capture_output=True, text=True, input="")
        assert re.search("CN ?= ?gossip-testbed", stranger.stdout)
        assert stranger.returncode != 0  # it has no certificate to show
        assert not any("KEY" in " ".join(each.cmdline()) for each in lan.processes(namespace))

    result = printed_json(command)
    assert [(host["address"], host["peers"]) for host in result["hosts"]] == [
        (lan.ip(number), 123) for number in range(3)
    ]
    for key in ("sent", "received"):
        assert sum(host[key] for host in result["hosts"]) == result[key]
    # Two thirds of all gossip go to other hosts, directly. How the links share that varies, since
    # a host that is scheduled late has older entries in the views.
    links = [lan.counters(to)[f"from{sender}"] for sender, to in permutations(range(3), 2)]
    assert sum(links) == pytest.approx(result["sent"] * 2 / 3, rel=0.15)
    assert min(links) > sum(links) / 20
    assert result["faults"]["dropped"] / result["sent"] == pytest.approx(0.5, abs=0.02)
    assert result["faults"]["measured_delay"]["min"] >= result["period"]
    assert "stale" not in result["rejected"]
    assert "pi3" in (tmp_path / "report.html").read_text()
    wait_for(lan.is_idle)
    assert not any(tmp_path.glob("home-*/gossip-testbed-*"))

    alone = testbed_json("run", *experiment)
    assert list(errors(result)) == list(errors(alone))
    assert errors(result)[130] == pytest.approx(errors(alone)[130], abs=0.02)


@pytest.mark.slow
def test_the_manuals_commands_print_what_it_shows(lan, tmp_path):
    boot_all(lan)
    measure = block("README.md", "--hosts")
    assert measure.text == block("lan.md", "--report").text
    user = [*lan.user, f"PATH={tmp_path}:{BIN}:{os.environ['PATH']}"]
    follow([measure, block("lan.md", "gossip-testbed study")], tmp_path, user)
    assert "pi3" in (tmp_path / "report.html").read_text()
    assert (tmp_path / "study/index.html").is_file()
    wait_for(lan.is_idle)


@pytest.mark.parametrize("death", ["kill", pytest.param("unplug", marks=pytest.mark.slow)])
def test_a_host_that_dies_is_an_event_and_the_run_goes_on(lan, processes, tmp_path, death):
    boot_all(lan)
    options = ["--peers=90", "--cycles=100", "--period=0.05", "--report", tmp_path / "report.html"]
    command = processes.start(
        "gossip-testbed", "run", "breast-cancer", HOSTS, *options, "--json", prefix=lan.user
    )
    command.expect(r"(?m)^ +20 ")
    getattr(lan, death)(0)
    result = printed_json(command)
    [point] = [point for point in result["curve"] if "events" in point]
    [event] = point["events"]
    assert re.fullmatch(r"lost pi1 and its 30 peers at about cycle \d+", event)
    assert event in result["warnings"]
    assert event in (tmp_path / "report.html").read_text()
    assert [p["online"] for p in result["curve"]] == [
        90 if p["cycle"] < point["cycle"] else 60 for p in result["curve"]
    ]
    assert [host["lost"] for host in result["hosts"]] == [True, False, False]
    assert 0 < result["hosts"][0]["sent"] < result["hosts"][1]["sent"]
    assert errors(result)[100] < result["baseline_error"] + 0.08
    # The host that was cut off ends its own processes. Its sshd waits for TCP to give up.
    wait_for(lambda: all(p.name() == "sshd" for n in lan.namespaces for p in lan.processes(n)))


@pytest.mark.slow
def test_a_study_loses_a_host_and_gives_the_numbers_of_one_machine(lan, processes, tmp_path):
    (private := tmp_path / "private").mkdir()
    code = [(ROOT / "examples" / name).read_text() for name in ("perceptron.py", "network.py")]
    (plugin := private / "mine.py").write_text("".join(code))
    for number in range(3):
        lan.boot(number, hidden=[private])
    study = ["study", "iris", "--plugin", plugin, "--vary=learner=network,perceptron", "--seeds=8"]
    study += ["--cycles=20"]
    there = [HOSTS, "--jobs=3", "--out", tmp_path / "there", "--json"]
    command = processes.start("gossip-testbed", *study, *there, prefix=lan.user)
    command.expect(r"\[3/16\]")
    lan.kill(1)
    found, here = printed_json(command), testbed_json(*study, "--out", tmp_path / "here")
    assert "pi2 no longer answers" in command.log
    assert (found["failed"], found["table"]) == ([], here["table"])
    wait_for(lan.is_idle)


@pytest.mark.parametrize(
    "number",
    [pytest.param(signal.SIGINT, marks=pytest.mark.slow), signal.SIGKILL],
    ids=["Ctrl-C", "kill"],
)
def test_no_process_is_left_on_any_host(tmp_path, processes, number):
    with network(tmp_path, version=6 if number == signal.SIGINT else 4) as lan:
        boot_all(lan)
        words = ["run", "iris", "--hosts=pi1,pi2", "--cycles=100000", "--period=0.2"]
        command = processes.start("gossip-testbed", *words, prefix=lan.user)
        command.expect(r"(?m)^ +2 ")
        assert len(lan.processes(lan.host(1))) >= 3
        command.send_signal(number)
        assert command.wait(20) != 0
        wait_for(lan.is_idle, timeout=20)
        assert "Traceback" not in command.log


def test_each_host_that_cannot_take_part_is_named_with_its_fault(lan, tmp_path):
    lan.know(0, 1)
    (old := tmp_path / "old/gossip_learning-0.1.0.dist-info").mkdir(parents=True)
    (old / "METADATA").write_text("Name: gossip-learning\nVersion: 0.1.0\n")
    lan.boot(0, hidden=[sys.prefix])
    lan.boot(1, PYTHONPATH=old.parent)
    lan.boot(2)
    said = refusal(as_user(lan, "run", "iris", f"{HOSTS},{lan.ip(0)}:2222"))
    assert "pi1: gossip-learning is not installed" in said
    assert "pi2: it has version 0.1.0" in said
    assert re.search(r"pi3: no SSH \(.*Host key verification failed", said)
    assert re.search(r"10.77.0.1:2222: no SSH \(.*Connection refused", said)
    assert "Accepted" not in lan.servers[2].log
    wait_for(lan.is_idle)


def test_an_ipv6_address_may_have_a_port_and_this_machine_may_be_a_host(tmp_path):
    with network(tmp_path, version=6) as lan:
        names = ["[::1]:2222", lan.at(1, 2222)]
        lan.know(more=names)
        for number in (0, 1):
            lan.boot(number, port=2222)
        lan.user[: len(lan.inside(0))] = lan.inside(0)
        done = as_user(lan, "run", "iris", "--hosts", ",".join(names), "--cycles=2", "--json")
        assert done.returncode == 0, done.stderr
        found = [(host["name"], host["address"]) for host in json.loads(done.stdout)["hosts"]]
        assert found == [(names[0], lan.ip(0)), (names[1], lan.ip(1))]


@pytest.mark.parametrize("shell", ["bash", "zsh"])
def test_the_manuals_install_loop_asks_for_the_wheel_and_wipes_nothing(tmp_path, shell):
    for name, script in STAND_INS.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{script}\n")
        (tmp_path / name).chmod(0o755)
    for home in (homes := [tmp_path / f"pi{n}" for n in (1, 2, 3)]):
        home.mkdir()
    loop, path = block("lan.md", "scp").text, f"{tmp_path}:{os.environ['PATH']}"
    words = ["env", f"PATH={path}", f"TMPDIR={tmp_path}", f"HOME={tmp_path}"]
    assert "--clear" not in loop
    assert subprocess.run([*words, "BROKEN=1", shell, "-c", loop], cwd=tmp_path).returncode
    assert not any(any(home.iterdir()) for home in homes)
    run(*words, shell, "-c", loop, cwd=tmp_path)
    for home in homes:
        asked = (home / "installed").read_text()
        assert asked == "install --force-reinstall ours.whl[cluster] distributed==7\n"
        assert not (home / "ours.whl").exists()


def test_blocked_udp_is_found_before_the_run(lan):
    boot_all(lan)
    lan.filter(1, BLOCK_UDP)
    said = refusal(as_user(lan, "run", "iris", "--hosts=pi1,pi2"))
    assert re.search(r"blocked (from pi1 \(10.77.0.1\) to pi2|to pi2 \(10.77.0.2\) from pi1)", said)
    wait_for(lambda: not lan.processes(HUB))
