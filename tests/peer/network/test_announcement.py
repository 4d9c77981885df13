"""What peers say of themselves by mDNS. tests/deploy/test_lan.py has them say it."""

import sys
from ipaddress import ip_address, ip_interface

from hypothesis import given
from hypothesis import strategies as st

from gossip_learning.peer.network.announcement import Announcement, Swarm, nearest
from gossip_learning.protocol.wire import address
from support.processes import run

SWARM = Swarm.of(bytes(8), [b"key1"])
PLACES = st.lists(
    st.builds(address.from_ip, st.ip_addresses().map(lambda ip: ip.packed), st.just(80)),
    max_size=40,
)


def places(*ips):
    return [address.pack(ip, 80) for ip in ips]


@given(st.lists(st.binary(min_size=4, max_size=4), max_size=30), PLACES)
def test_any_announcement_fits_a_text_record_and_is_read_back(key_ids, api):
    said = Announcement.of(Swarm.of(bytes(8), key_ids), [ip_address("::1")], 7, api, "a token!")
    assert all(len(name + b"=" + value) <= 255 for name, value in said.text().items())
    heard = Announcement.read(said.text() | {b"later": None}, said.ips, 7)
    assert heard == said
    assert heard.has_token("a token!")


@given(
    st.sampled_from([b"task", b"keys", b"api", b"proof"]),
    st.none() | st.binary() | st.text("0[]:. ").map(str.encode),
)
def test_a_fuzzed_entry_proves_nothing(name, value):
    text = Announcement.of(SWARM, [], 7, places("10.0.0.1"), "a token!").text() | {name: value}
    heard = Announcement.read(text, [], 7)
    assert heard is None or not heard.has_token("a token!") or name in (b"task", b"keys")
    assert heard is None or len(heard.swarm.fingerprint) == 16


def test_a_proof_is_for_one_token_and_one_host():
    said = Announcement.of(SWARM, [], 7, places("10.0.0.1"), "a token!")
    assert not said.has_token("another!")
    assert not said._replace(api=tuple(places("10.0.0.66"))).has_token("a token!")
    assert b"a token!" not in b"".join(said.text().values())


def test_a_swarm_is_a_task_and_any_key_in_common():
    assert SWARM.matches(Swarm.of(bytes(8), [b"key2", b"key1"]))
    for other in ((bytes(8), [b"key2"]), (bytes(8), []), (b"anything", [b"key1"])):
        assert not SWARM.matches(Swarm.of(*other))


def test_the_address_on_a_shared_network_is_chosen_and_not_dockers():
    own = [*map(ip_interface, ("172.17.0.1/16", "192.168.1.5/24"))]
    offered = places("10.8.0.2", "172.17.0.1", "fd00::9", "192.168.1.9", "224.0.0.1")
    assert [nearest(offered, own)] == places("192.168.1.9")
    assert [nearest(offered, own, [address.V6_SIZE])] == places("fd00::9")
    assert nearest(offered[-1:], own) is None


def test_the_mdns_library_is_loaded_only_when_asked_for():
    modules = "gossip_learning.peer.peer, gossip_learning.testbed.watch.watcher"
    program = f"import sys, {modules}; print('zeroconf' in sys.modules)"
    assert run(sys.executable, "-c", program) == "False\n"
