"""The steps of docs/devices.md, run as they are written on two hosts with a live systemd."""

import json
import re
import subprocess
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import pytest

from support import manual
from support.base_image import BASE
from support.containers import NAME
from support.processes import ROOT, run, succeeds, wait_for
from support.systemd_hosts import HOME, USER, Host, Machine, build_image

pytestmark = [pytest.mark.docker, pytest.mark.slow, pytest.mark.timeout(1500)]

GUIDE = (ROOT / "docs/devices.md").read_text()
CHECKOUT = f"{HOME}/checkout"
ETC = "/etc/gossip-learning"
PROGRAM = "/opt/gossip-learning/bin/gossip-peer"
STATE = "/var/lib/gossip-learning"
LEARNED_AGE = 60

READ_RECORDS = f"""
import sqlite3
for [value] in sqlite3.connect('file:{STATE}/peer.sqlite3?immutable=1', uri=True).execute(
    'SELECT value FROM records'
):
    print(value.decode())
"""
READ_DASHBOARD = """
import urllib.request
print(urllib.request.urlopen('http://127.0.0.1:7480/api/state', timeout=10).read().decode())
"""
# As a plug-in, this runs in the peer's own process.
TRY_THE_SANDBOX = f"""
import errno, json, os, socket

def outcome(action):
    try:
        action()
    except OSError as error:
        return errno.errorcode[error.errno]
    return "allowed"

found = {{
    "write elsewhere": outcome(lambda: open("/srv/open-to-all/file", "w").close()),
    "list homes": outcome(lambda: os.listdir("/home")),
    "see /tmp": outcome(lambda: os.stat("/tmp/of-another")),
    "see PID 1": outcome(lambda: os.stat("/proc/1")),
    "packet socket": outcome(lambda: socket.socket(socket.AF_PACKET, socket.SOCK_DGRAM)),
    "set-user-ID": outcome(lambda: os.chmod("{STATE}", 0o4700)),
}}
os.chmod("{STATE}", 0o700)
print("sandbox:", json.dumps(found), flush=True)
"""


def block(words):
    """The guide's one shell block that holds these words."""
    return manual.block("devices.md", words).text


def inline(start):
    """The one command in the guide's prose that starts so."""
    [found] = set(re.findall(f"`({start}[^`]*)`", GUIDE))
    return found


class PeerHost(Host):
    def install(self):
        assert self.attempt("python3 -c 'import ensurepip'").returncode != 0
        self(block("useradd") + block("systemctl enable"))
        assert self.status()["records"] == 25
        # On this network, mDNS works only over IPv6.
        for setting in (inline("GOSSIP_LISTEN="), inline("GOSSIP_HTTP=")):
            self(f"echo '{setting}' >> {ETC}/peer.env")
        self(inline("systemctl restart"))

    def unit(self, name):
        return self(f"systemctl show gossip-peer --value --property={name}")

    def journal(self):
        """What the unit's latest start has logged."""
        return self(f"journalctl --output=cat _SYSTEMD_INVOCATION_ID={self.unit('InvocationID')}")

    def expect(self, pattern):
        try:
            return wait_for(lambda: re.search(pattern, self.journal()), pause=0.2)
        except AssertionError:
            pytest.fail(f"{pattern!r} is not in the journal:\n{self.journal()}")

    def client(self, words):
        return self(f"{PROGRAM} {words} --token-file {ETC}/http.token")

    def status(self):
        return json.loads(self.client("status --json"))

    def learned_age(self):
        """An age well above that of a peer which starts afresh with its records.

        It is only a bound, since the age falls when the swarm's model replaces the peer's own.
        """
        wait_for(lambda: self.status()["model_age"] >= LEARNED_AGE, timeout=200, pause=0.2)
        return LEARNED_AGE

    def age_at_start(self):
        """The age of the model on disk, which the peer logs before gossip can have raised it."""
        return int(self.expect(r"records: \d+; model age: (\d+)")[1])

    def records(self):
        return self(f'python3 -c "{READ_RECORDS}"').splitlines()


@pytest.fixture(scope="module")
def lan(checkout):
    """The user's own machine and two hosts, once steps 1 and 2 are done."""
    folder, environment = checkout
    if environment["GOSSIP_BASE_IMAGE"] != BASE:
        pytest.skip("unset GOSSIP_BASE_IMAGE, since these hosts are made from plain Debian")
    network, image = f"{NAME}-systemd", f"gossip-learning:{NAME}-systemd"
    own, *hosts = Machine("own", network), PeerHost("pi1", network), PeerHost("pi2", network)
    with ExitStack() as stack:
        build_image(image, BASE, folder / "deploy/wheels")
        stack.callback(run, "docker", "image", "rm", image)
        run("docker", "network", "create", "--internal", network)
        stack.callback(run, "docker", "network", "rm", network)
        for machine in (own, *hosts):
            stack.callback(succeeds, "docker", "rm", "--force", machine.container)
        own.create(image, "sleep", "30m")
        for host in hosts:
            host.boot(image)
        run("docker", "cp", folder, f"{own.container}:{CHECKOUT}")
        own(f"chown -R {USER} {CHECKOUT}; apt-get update; apt-get install -y python3-venv")
        for host in hosts:
            host.wait_until_booted()

        own(block("gossip-testbed prepare") + block("lan/records/"), user=USER, folder=CHECKOUT)
        with ThreadPoolExecutor() as pool:
            list(pool.map(PeerHost.install, hosts))
        yield own, *hosts


@pytest.fixture
def host(lan):
    """A host whose peer is in the swarm. Its files are put back afterwards."""
    _, host, _ = lan
    host.expect("joined the swarm")
    host(f"cp -a {ETC} /root/as-installed")
    yield host
    host(f"rm -r {ETC}; mv /root/as-installed {ETC}")
    host("systemctl reset-failed gossip-peer; systemctl restart gossip-peer")


def test_systemd_starts_peers_that_find_each_other_and_are_watched(lan):
    own, *hosts = lan
    for host in hosts:
        wait_for(lambda h=host: "joined the swarm" in h(inline("journalctl -u")), pause=0.2)
        assert (host.unit("UnitFileState"), host.unit("NRestarts")) == ("enabled", "0")
        assert host(f"find {HOME} -name swarm.key -o -name http.token") == ""
    assert len({record for host in hosts for record in host.records()}) == 50

    def watched():
        assert watcher.poll() is None
        answer = own.attempt(f'python3 -c "{READ_DASHBOARD}"')
        peers = json.loads(answer.stdout)["peers"] if answer.returncode == 0 else []
        return {peer["url"] for peer in peers if peer["up"] and peer["model_age"]}

    script = f". .venv/bin/activate; echo $$; exec {block('watch --discover')}"
    words = own.words(script, user=USER, folder=CHECKOUT)
    with subprocess.Popen(words, stdout=subprocess.PIPE) as watcher:
        pid = int(watcher.stdout.readline())
        try:
            urls = {f"http://{host('hostname -i')}:7471" for host in hosts}
            wait_for(lambda: watched() == urls, pause=0.5)
        finally:
            own.attempt(f"kill {pid}")
            watcher.communicate(timeout=30)


def test_systemd_confines_the_peer(host):
    pid = host.unit("MainPID")
    process = dict(re.findall(r"(\w+):\s+(\S+)", host(f"cat /proc/{pid}/status")))
    assert process["Uid"] == host("id -u gossip") != "0"
    assert (int(process["CapBnd"], 16), process["NoNewPrivs"]) == (0, "1")
    assert host(f"stat -c '%U %a' {STATE} {STATE}/peer.sqlite3") == "gossip 700\ngossip 600"

    host("install -d -m 777 /srv/open-to-all; touch /tmp/of-another")
    host(f"cat > {ETC}/probe.py <<'END'{TRY_THE_SANDBOX}END")
    host(f"echo GOSSIP_PLUGIN={ETC}/probe.py >> {ETC}/peer.env")
    # The same user without the unit, to show that it is the unit which refuses.
    free = json.loads(host(f"python3 {ETC}/probe.py", user="gossip", folder="/").split(":", 1)[1])
    assert free == dict.fromkeys(free, "allowed") | {"packet socket": "EPERM"}
    # A plug-in must define a learner.
    host(f"cat >> {ETC}/probe.py <<'END'\n{(ROOT / 'examples/perceptron.py').read_text()}END")
    host("systemctl restart gossip-peer")
    assert json.loads(host.expect("sandbox: (.*)")[1]) == {
        "write elsewhere": "EROFS",
        "list homes": "EACCES",
        "see /tmp": "ENOENT",
        "see PID 1": "ENOENT",
        "packet socket": "EAFNOSUPPORT",
        "set-user-ID": "EPERM",
    }


def test_a_systemd_reload_takes_new_keys_and_keeps_the_old_if_the_file_is_bad(host):
    pid, [old] = host.unit("MainPID"), host.status()["keys"]
    host(f"{PROGRAM} keygen >> {ETC}/swarm.key; {inline('systemctl reload')}")
    keys = host.expect("reloaded; key ids: (.*)")[1].split(", ")
    assert host.status()["keys"] == keys == [old, keys[1]]

    assert "failed" in host(
        f"echo oops > {ETC}/swarm.key; {inline('systemctl reload')} || echo failed"
    )
    host.expect(f"kept the old keys: key file {ETC}/swarm.key")
    before = host.status()
    assert "kept the old keys" in before["problem"]
    wait_for(lambda: host.status()["received"] > before["received"])
    assert (before["keys"], host.unit("MainPID")) == (keys, pid)


def test_a_systemd_start_ends_when_the_peer_can_answer_and_reload(host):
    pid = host(
        "systemctl restart gossip-peer; : < /dev/tcp/127.0.0.1/7471\n"
        "systemctl show gossip-peer --value --property=MainPID; systemctl reload gossip-peer"
    )
    host.expect("reloaded")
    assert host.unit("MainPID") == pid


@pytest.mark.parametrize(
    ("event", "radius"), [("crash", 11.0625), ("restart", 12.0625), ("reboot", 13.0625)]
)
def test_systemd_brings_the_peer_back_with_its_state(host, event, radius):
    def saved_age():
        """A checkpoint that is written after the age was read holds at least that age."""
        age = host.learned_age()
        host("touch /root/mark")
        wait_for(lambda: host(f"find {STATE}/peer.sqlite3 -newer /root/mark"), pause=0.2)
        return age

    host.client(f"teach 'mean radius={radius}' --label benign")
    records, age, start = host.records(), saved_age(), host.unit("InvocationID")
    assert sum(str(radius) in record for record in records) == 1

    if event == "crash":
        host(f"kill -KILL {host.unit('MainPID')}")
        wait_for(lambda: host.unit("NRestarts") == "1", pause=0.2)
    elif event == "restart":
        host(inline("systemctl restart"))
    else:
        host.reboot()
    wait_for(lambda: host.unit("InvocationID") not in ("", start), pause=0.2)
    assert host.age_at_start() >= age
    assert host.records() == records
    host.expect("joined the swarm")


def test_systemd_stops_the_peer_cleanly(host):
    start, age = host.unit("InvocationID"), host.learned_age()
    host("systemctl stop gossip-peer")
    assert [host.unit(name) for name in ("ActiveState", "Result")] == ["inactive", "success"]
    journal = f"journalctl --output=cat _SYSTEMD_INVOCATION_ID={start}"
    wait_for(lambda: host(journal).endswith("INFO stopped"), pause=0.2)
    host("systemctl start gossip-peer")
    assert host.age_at_start() >= age


@pytest.mark.parametrize(
    ("mistake", "cause"),
    [
        ("rm swarm.key", f"key file {ETC}/swarm.key: .*No such file"),
        ("chown root swarm.key", f"key file {ETC}/swarm.key: .*Permission denied"),
        ("echo 'name = ' > task.toml", f"task file {ETC}/task.toml: not valid TOML"),
        ("rm records.jsonl", f"{ETC}/records.jsonl.*No such file"),
        ("echo GOSSIP_CAPACITY=many >> peer.env", "GOSSIP_CAPACITY"),
    ],
    ids=["no key", "unreadable key", "bad task", "no records", "bad setting"],
)
def test_systemd_names_a_mistake_and_does_not_try_again(host, mistake, cause):
    host(mistake, folder=ETC)
    assert host.attempt(inline("systemctl restart")).returncode != 0
    assert (host.unit("ActiveState"), host.unit("NRestarts")) == ("failed", "0")
    host.expect(cause)
    assert re.search(cause, host.attempt(inline("systemctl status")).stdout)


def test_systemd_tries_again_until_the_port_is_free(host):
    host("systemctl stop gossip-peer")
    host("systemd-run --unit=squatter --socket-property=ListenDatagram=0.0.0.0:7470 sleep 60")
    try:
        assert host.attempt("systemctl start gossip-peer").returncode != 0
        host.expect("the port is already in use")
    finally:
        host("systemctl stop squatter.socket squatter.service || true")
    host.expect("joined the swarm")
    assert int(host.unit("NRestarts")) > 0
