"""What the containers of docker-compose.yml and stack.yml do before they become a command."""

import fcntl
import hashlib
import importlib
import ipaddress
import itertools
import os
import shlex
import shutil
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO, NoReturn

from start_line import StartLine, is_free, release_once_listening, take_lock

from gossip_learning.testbed.studies.atomic_write import write_atomically

SWARM = Path("/swarm")
INPUT, INPUT_PLUGIN = Path("/input/data"), Path("/input/plugin")
# Compose keeps each data set and its peers' state apart, so changing the data loses nothing.
CURRENT = SWARM / "current"
PREPARED = Path(os.environ.get("GOSSIP_PREPARED", CURRENT / "prepared"))
SLOTS = CURRENT / "slots"
PLUGIN = "plugin.py"
LINE = StartLine(CURRENT)
SETTLE_SECONDS = 3
# A slot is kept this long for a container that restarts, since the crowd must restart to take it.
RESTART_SECONDS = 60
# Each peer takes about four entries of the host's neighbour table, which by default holds 1024.
MAX_QUIET_SLOT = 200


def setup() -> None:
    """Make the key and the token at first start, and deal the data out."""
    for variable in ("GOSSIP_KEY_FILE", "GOSSIP_TOKEN_FILE"):
        path = Path(os.environ[variable])
        if not path.exists():
            secret = subprocess.check_output(["gossip-peer", "keygen"], text=True)
            write_atomically(path, secret, 0o600)
    data, content = "breast-cancer", b""
    if given := os.environ.get("GOSSIP_DATA"):
        # Under its own name, which becomes the swarm's.
        link = Path("/tmp") / Path(given).name
        link.unlink(missing_ok=True)
        link.symlink_to(INPUT)
        data, content = str(link), _read(INPUT, "GOSSIP_DATA", given)
    options = shlex.split(os.environ.get("GOSSIP_PREPARE", ""))
    plugin = os.environ.get("GOSSIP_PLUGIN_ON_HOST")
    code = _read(INPUT_PLUGIN, "GOSSIP_PLUGIN", plugin) if plugin else b""
    folder = (
        SWARM / hashlib.sha256(repr([data, *options]).encode() + content + code).hexdigest()[:16]
    )
    if not (folder / "prepared" / "task.toml").exists():
        shutil.rmtree(folder / "prepared", ignore_errors=True)
        if plugin:
            folder.mkdir(exist_ok=True)
            (folder / PLUGIN).write_bytes(code)
            options += ["--plugin", str(folder / PLUGIN)]
        _prepare(folder / "prepared", *([data] if given else _demo_data()), *options)
    else:
        _add_units(folder)
    (folder / "slots").mkdir(exist_ok=True)
    CURRENT.unlink(missing_ok=True)
    CURRENT.symlink_to(folder.name)


def _add_units(folder: Path) -> None:
    """A task that an earlier release prepared has none. The peers' state opens with them too."""
    from gossip_learning.peer.plugins import load_plugin
    from gossip_learning.testbed.data.folder import prepared_task  # needs the testbed's libraries

    if (folder / PLUGIN).exists():
        load_plugin(folder / PLUGIN)
    task = prepared_task(folder / "prepared").task
    write_atomically(folder / "prepared" / "task.toml", task.to_toml())


def _read(path: Path, variable: str, given: str) -> bytes:
    if not (path.is_file() and os.access(path, os.R_OK)):
        sys.exit(f"error: {variable} must be a file that everyone may read; {given} is not")
    return path.read_bytes()


def bundle() -> None:
    """While the image is built: deal out the data that the stack runs on."""
    _prepare(Path("/prepared"), *_demo_data())


def _demo_data() -> list[str]:
    from gossip_learning.testbed.demo import DATA  # needs the testbed's libraries

    return [str(DATA.data), f"--test-rows={DATA.test_rows}", f"--seed={DATA.seed}"]


def _prepare(out: Path, *arguments: str) -> None:
    if subprocess.call(["gossip-testbed", "prepare", *arguments, "--out", out]):
        sys.exit(1)


def peer() -> NoReturn:
    """Become the peer with the record of this container's slot."""
    slot = _claim_slot() if SLOTS.exists() else int(os.environ["GOSSIP_SLOT"])
    records = PREPARED / "records" / f"{slot}.jsonl"
    arguments = ["--task", str(PREPARED / "task.toml")]
    if SLOTS.exists():
        arguments += ["--state", str(SLOTS / str(slot) / "state")]
    if records.exists():
        arguments += ["--records", str(records)]
    print(f"slot {slot}: " + (str(records) if records.exists() else "no record is left; relaying"))
    if slot > MAX_QUIET_SLOT:
        print("warning: this many containers need a larger neighbour table; see docs/deployment.md")
    if LINE.is_needed:
        _run_peer_with_the_others(arguments)
    _become("gossip-peer", "run", *arguments)


def _run_peer_with_the_others(arguments: list[str]) -> NoReturn:
    """Load the daemon first: on a few cores, the last peer would otherwise start cycles late."""
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
    loading = LINE.hold("loading")
    from gossip_learning.peer.__main__ import main
    from gossip_learning.peer.cli.lifecycle import prepare_for_daemon

    prepare_for_daemon()
    for module in ("cli.app", "cli.daemon", "peer"):
        importlib.import_module(f"gossip_learning.peer.{module}")
    os.close(loading)
    print("waiting for the other containers")
    LINE.wait_for("loading", "crowd")
    LINE.start()
    sys.argv = ["gossip-peer", "run", *arguments]
    main()
    sys.exit(0)


def _claim_slot() -> int:
    """Compose tells a replica no index, so it locks one: its earlier one, or the lowest free."""
    me = socket.gethostname()
    mine = [int(path.parent.name) for path in SLOTS.glob("*/owner") if path.read_text() == me]
    given = map(int, os.environ.get("GOSSIP_SLOT", "").split())
    with _turn_at_the_slots():
        for slot in itertools.chain(given, mine, itertools.count(1)):
            (SLOTS / str(slot)).mkdir(exist_ok=True)
            with suppress(BlockingIOError):
                lock = take_lock(SLOTS / str(slot) / "owner")
                break
    os.ftruncate(lock, 0)
    os.write(lock, me.encode())
    os.set_inheritable(lock, True)  # the daemon holds it for as long as it lives
    return slot


def _turn_at_the_slots() -> BinaryIO:
    """The crowd tests a slot by locking it, so a container that came just then would miss it."""
    return os.fdopen(take_lock(SLOTS.with_suffix(".lock"), fcntl.LOCK_EX), "rb")


def crowd() -> NoReturn:
    """Host the records that no container has, as containers come and go."""
    child: subprocess.Popen[bytes] | None = None
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
    records, skipped, seen = set(range(len(list((PREPARED / "records").iterdir())))), None, None
    last_held: dict[int, float] = {}
    if LINE.is_needed:
        # Its peers would learn by themselves, so they wait for the rest, who then wait for them.
        starting = LINE.hold("crowd")
        LINE.wait_for("loading")
        if (seen := records & _taken_slots(last_held, time.monotonic())) != records:
            release_once_listening(starting)
        else:
            os.close(starting)
    try:
        while child is None or child.poll() is None:
            taken = records & _taken_slots(last_held, time.monotonic())
            if taken == seen != skipped:
                _stop(child)
                print(f"hosting {len(records - taken)} peers; containers hold {sorted(taken)}")
                skipped, child = taken, _host_all_but(taken) if taken != records else None
            seen = taken
            time.sleep(SETTLE_SECONDS)
        sys.exit(child.returncode)
    finally:
        _stop(child)


def _taken_slots(last_held: dict[int, float], now: float) -> set[int]:
    """One that is new to `last_held` counts as held, since its container may be starting too."""
    if "GOSSIP_REPLICAS" in os.environ:
        return set(range(1, int(os.environ["GOSSIP_REPLICAS"]) + 1))
    with _turn_at_the_slots():
        for folder in SLOTS.iterdir():
            if int(folder.name) not in last_held or not is_free(folder / "owner"):
                last_held[int(folder.name)] = now
    return {slot for slot, when in last_held.items() if now - when < RESTART_SECONDS}


def _host_all_but(taken: set[int]) -> "subprocess.Popen[bytes]":
    options = [f"--listen={_own_interface().ip}:0", f"--period={os.environ['GOSSIP_PERIOD']}"]
    if 0 not in taken:  # there is no seed to join through
        options += [f"--join={name}" for name in (*os.environ["GOSSIP_JOIN"].split(), "peer:7470")]
    options += [f"--skip={slot}" for slot in taken]
    return subprocess.Popen(["gossip-testbed", "swarm", PREPARED, *options])


def _stop(child: "subprocess.Popen[bytes] | None") -> None:
    if child:
        child.terminate()
        child.wait()


def proxy() -> NoReturn:
    """Relay within the containers' own network, and nowhere else."""
    _serve("proxy", "--allow", str(_own_interface().network), *sys.argv[2:])


def _serve(*arguments: str) -> NoReturn:
    """Become a command of the testbed. A new swarm starts only once that is listening."""
    if LINE.is_needed:
        release_once_listening(LINE.hold("loading"))
    _become("gossip-testbed", *arguments)


def _own_interface() -> ipaddress.IPv4Interface:
    import psutil  # the peer role must work without the testbed's libraries

    ip = socket.gethostbyname(socket.gethostname())
    everything = itertools.chain.from_iterable(psutil.net_if_addrs().values())
    return next(ipaddress.IPv4Interface(f"{ip}/{a.netmask}") for a in everything if a.address == ip)


def _become(*command: str) -> NoReturn:
    os.execvp(command[0], command)


if __name__ == "__main__":
    roles: dict[str, Callable[[], None]] = {
        "bundle": bundle,
        "setup": setup,
        "peer": peer,
        "crowd": crowd,
        "proxy": proxy,
        "watch": lambda: _serve(*sys.argv[1:]),
    }
    if sys.argv[1] != "setup" and (CURRENT / PLUGIN).exists():
        os.environ["GOSSIP_PLUGIN"] = str(CURRENT / PLUGIN)
    if "GOSSIP_PUBLIC_TO" in os.environ:
        # Docker before 28 lets the LAN reach a port that is published on loopback. The host's own
        # requests come from this network's gateway, while a neighbour's keep their address.
        os.environ["GOSSIP_PUBLIC_TO"] += f" {_own_interface().network}"
    roles[sys.argv[1]]()
