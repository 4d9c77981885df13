"""Which records the containers of a Compose swarm hold, and which are left to the crowd."""

import importlib
import os
from concurrent.futures import ThreadPoolExecutor, wait

import pytest

from support.processes import ROOT

CONTAINER = """
import pathlib, roles, signal, socket, sys
roles.SLOTS, socket.gethostname = pathlib.Path(sys.argv[1]), lambda: sys.argv[2]
print("slot", roles._claim_slot(), flush=True)
signal.pause()
"""


@pytest.fixture
def roles(monkeypatch, tmp_path):
    monkeypatch.syspath_prepend(ROOT / "deploy")
    module = importlib.import_module("roles")
    monkeypatch.setattr(module, "SLOTS", tmp_path / "slots")
    module.SLOTS.mkdir()
    return module


def test_a_slot_goes_back_to_the_crowd_unless_its_container_only_restarts(roles, processes):
    def start(name, slot, **variables):
        place = {"cwd": ROOT / "deploy", "env": os.environ | variables}
        container = processes.start("python", "-c", CONTAINER, roles.SLOTS, name, **place)
        assert container.expect(r"slot (\d+)\n")[1] == str(slot)
        return container

    start("seed", 0, GOSSIP_SLOT="0")
    gone, restarting = start("gone", 1), start("restarting", 2)
    last_held, minute = {}, roles.RESTART_SECONDS
    assert roles._taken_slots(last_held, 0) == {0, 1, 2}
    for container in (gone, restarting):
        container.kill()
        container.wait()
    assert roles._taken_slots(last_held, minute - 1) == {0, 1, 2}
    # Nor does a crowd that starts before the containers take their records.
    assert roles._taken_slots({}, minute) == {0, 1, 2}
    start("restarting", 2)
    assert roles._taken_slots(last_held, minute) == {0, 2}
    start("new", 1)
    assert roles._taken_slots(last_held, 2 * minute) == {0, 1, 2}


def test_a_container_gets_its_slot_while_the_crowd_is_testing_it(roles, monkeypatch):
    (roles.SLOTS / "1").mkdir()
    claims = []

    def is_free_slowly(path):
        lock = roles.take_lock(path)
        claims.append(pool.submit(roles._claim_slot))
        wait(claims, timeout=0.2)
        os.close(lock)
        return True

    monkeypatch.setattr(roles, "is_free", is_free_slowly)
    with ThreadPoolExecutor() as pool:
        roles._taken_slots({1: 0}, 0)
    assert [claim.result() for claim in claims] == [1]
