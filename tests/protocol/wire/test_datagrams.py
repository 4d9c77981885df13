import ipaddress
import struct
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gossip_learning.peer.config import new_keyring
from gossip_learning.protocol.errors import DatagramError, InputError
from gossip_learning.protocol.model.slice import MAX_AGE
from gossip_learning.protocol.per_peer import stacked
from gossip_learning.protocol.task.compiled import CompiledTask
from gossip_learning.protocol.wire import address, envelope, message
from gossip_learning.protocol.wire.frame import Framer
from gossip_learning.protocol.wire.keys import Keyring, parse_keys
from support.datagrams import bad_datagrams, fields, frame
from support.tasks import (
    TALL,
    ages_in_view,
    at,
    exchange,
    hear_census,
    make_node,
    make_task,
    people,
)

OLD, NEW = b"o" * 32, b"n" * 32
ANYTHING = st.recursive(
    st.none()
    | st.booleans()
    | st.integers(-(1 << 63), 1 << 63)
    | st.floats()
    | st.binary(max_size=40)
    | st.text(max_size=4),
    lambda inner: st.lists(inner, max_size=6),
    max_leaves=8,
)
FUZZED_TASKS = [
    make_task(features=[{"name": "x", **feature}], label=label, learner=learner)
    for feature, label, learner in [
        ({"kind": "sparse", "buckets": 4}, {"classes": [0, 1]}, {}),
        ({"kind": "vector", "size": 1}, {"kind": "number"}, {}),
        ({"kind": "vector", "size": 1}, {"classes": [0, 1, 2]}, {"name": "mlp", "hidden": 2}),
        ({"kind": "sparse", "buckets": 4}, {"classes": [0, 1]}, {"name": "pegasos"}),
    ]
]


def state(node):
    weights = node.trainer.holding.own.weights.tolist()
    return weights, node.overlay.view.addresses(), node.counters.received


def keyed(number, *keys, **options):
    return make_node(number, keyring=Keyring(keys, bytes([number]) * 16), **options)


def test_a_datagram_built_from_the_documentation_is_understood():
    node = make_node()
    node.receive(0.05, frame(fields()), at(1))
    assert ages_in_view(node, 50) == [(at(1), 50), (at(9), 90)]
    share = node.trainer.holding.own[0]
    np.testing.assert_allclose(share.weights, [[1, 2, 3], [0, 0, 0]], 1e-6)
    assert (share.age, share.maturity, share.loss) == pytest.approx((5, 5, 0.1))


def test_a_datagram_of_format_1_is_named_as_that():
    """The vector that the release with that format documented, for a task that had no units."""
    datagram = bytes.fromhex(
        "474c0128253f99955206b3000000009b00070100cd03e8c4067f0000011d2ec400c40a7f0000011d"
        "3300000028c40091950005c40c003c004000b8000000340000c400c410000020410000a04100002a"
        "4300008c42c400bac57a45"
    )
    for node in (make_node(), keyed(0, OLD)):
        assert not node.receive(1, datagram, at(1))
        assert node.counters.rejected == {"older_version": 1}


@pytest.mark.parametrize(("reason", "datagram"), bad_datagrams(), ids=lambda value: str(value)[:14])
def test_a_bad_datagram_is_counted_and_changes_nothing(reason, datagram):
    node = make_node(records=people(1), knows=[1, 2])
    before = state(node)
    assert not node.receive(0, datagram, at(1))
    assert node.counters.rejected == {reason: 1}
    assert state(node) == before


@given(st.data())
def test_fuzzed_datagrams_are_dropped_or_leave_a_working_node(data):
    task = data.draw(st.sampled_from(FUZZED_TASKS))
    records = [{"features": [1], "label": 1}]
    node, other = make_node(0, task, records), make_node(1, task)
    size = len(node.compiled.layout.codecs[0].pack(0, node.compiled.layout.initial[0])[2])
    weights = data.draw(st.binary(min_size=size, max_size=size))
    own = data.draw(st.binary(min_size=12, max_size=12)) * node.compiled.learner.is_model
    model = [0, data.draw(st.integers(0, MAX_AGE)), weights, b"", own]
    wanted = data.draw(st.sampled_from([[], [0, 1]]))
    body = fields(kind=data.draw(st.integers(0, 2)), slices=[model], wanted=wanted)
    for place in data.draw(st.lists(st.integers(0, 19), max_size=2)):
        (body if place < 15 else model)[place % 15] = data.draw(ANYTHING)
    raw = data.draw(st.binary(max_size=60))
    for datagram in (frame(body, task), frame(raw, task), raw):
        assert all(len(reply) <= len(datagram) for _, reply in node.receive(1, datagram, at(1)))
    del node.counters.rejected["implausible"]
    assert node.counters.received + node.counters.rejected.total() == 3
    for _, datagram in node.tick(2):
        other.receive(2, datagram, at(0))
    assert other.counters.rejected.keys() <= {"implausible"}


@settings(max_examples=settings().max_examples // 4)
@given(st.data())
def test_fuzzed_slices_that_are_well_formed_leave_a_peer_that_others_understand(data):
    """Also when they keep coming, until the gate takes them for the swarm."""
    task = data.draw(st.sampled_from(FUZZED_TASKS[:3]))
    node, other = make_node(0, task, [{"features": [1], "label": 1}]), make_node(1, task)
    count, sizes = node.compiled.layout.initial[0].weights.size, st.floats(0, width=32)
    for turn in range(data.draw(st.integers(1, 2))):
        codes = data.draw(st.binary(min_size=2 * count, max_size=2 * count))
        steps = struct.pack("<2f", *data.draw(st.tuples(sizes, sizes)))
        own = struct.pack("<3f", *data.draw(st.tuples(sizes, sizes, st.floats(width=32))))
        model = [0, data.draw(st.integers(1, MAX_AGE)), steps + codes, b"", own]
        for now in range(14 * turn, 14 * turn + 14):
            body = fields(serial=now, stamp=1000 * now, slices=[model])
            node.receive(now, frame(body, task), at(1))
            for _, datagram in node.tick(now):
                other.receive(now, datagram, at(0))
    assert other.counters.rejected.keys() <= {"implausible"}
    [answer] = node.trainer.predictor(early=True).predict(node.compiled.encoder.rows([[1]]))
    assert np.isfinite(answer["score"])


@given(
    st.sampled_from(["auto", "mlp", "pegasos"]),
    st.integers(1, 300),
    st.integers(1, 3000),
    st.integers(2, 12),
    st.sampled_from([512, 1200, 9000]),
    st.sampled_from([0.02, 0.5, 1.0]),
    st.booleans(),
)
def test_no_datagram_outgrows_the_limit_and_every_slice_arrives(
    learner, dense, wide, classes, limit, fill, is_asked
):
    features = [
        {"name": "a", "kind": "vector", "size": dense},
        {"name": "b", "kind": "text", "buckets": wide},
    ]
    task = make_task(
        learner={"name": learner},
        features=features,
        label={"classes": list(range(classes))},
        max_datagram=limit,
        datagrams_per_cycle=1024,
    )
    v6 = [address.pack("::1", port) for port in range(1, 22)]
    sender = keyed(1, OLD, task=task, advertise=v6[0], now=4e9)
    asker = keyed(2, OLD, task=task, advertise=v6[1], now=4e9, is_new=True)
    sender.overlay.introduce(v6[1:], 4 * 10**12)
    rng, layout, models = np.random.default_rng(0), sender.compiled.layout, []
    for blank in layout.initial:
        weights = rng.normal(size=blank.weights.shape) * (rng.random(blank.weights.shape) < fill)
        models.append(replace(blank, age=MAX_AGE, weights=weights.astype(np.float32)))
    sender.trainer.outgoing = lambda index, row, is_reply: (models[index], True)
    hear_census(sender, bytes(range(1, 70)))
    outgoing, arrived = sender.tick(4e9), {}
    if is_asked:
        requests = [request for _, request in asker.tick(4e9, v6[0])]
        outgoing = [reply for request in requests for reply in sender.receive(4e9, request, v6[1])]
        for request, (_, reply) in zip(requests, outgoing, strict=True):
            assert len(reply) <= len(request) <= limit - envelope.MAX_SIZE
    for target, datagram in outgoing:
        assert len(envelope.wrap(target, v6[0], datagram)) <= limit
        arrived |= message.unpack(asker.framer.unwrap(datagram), layout.codecs).slices
    for index, sent in enumerate(models):
        got = arrived[index]
        # The array engine rounds and counts without packing.
        codec = layout.codecs[index]
        rounded, packed = codec.rounded(sent.weights), codec.pack(index, sent)
        assert codec.pack_each(index, stacked([sent] * 2)) == [packed] * 2
        np.testing.assert_array_equal(got.weights, rounded)
        assert codec.sizes(rounded[None]) == sum(map(len, packed[2:]))
        levels = 13 if codec.sizes(rounded[None]) < codec.largest and learner != "pegasos" else 250
        np.testing.assert_allclose(got.weights, sent.weights, atol=abs(sent.weights).max() / levels)
        assert got.fields()[2:] == pytest.approx(sent.fields()[2:])


@given(
    st.one_of(st.binary(min_size=n, max_size=n) for n in (4, 16))
    | st.sampled_from([bytes(4), bytes(16), bytes(15) + b"\1", b"\n" * 4, b"\xdf\xff\xff\xff"]),
    st.sampled_from([0, 1, 10, 256, 65535]),
)
def test_an_entry_is_accepted_exactly_if_a_peer_could_listen_there(ip, port):
    host, entry = ipaddress.ip_address(ip), ip + port.to_bytes(2)
    ranges = ["0.0.0.0/8", "224.0.0.0/3", "::/8", "fe00::/7"]
    unusable = any(host in ipaddress.ip_network(network) for network in ranges)
    possible = port != 0 and (host.is_loopback or not unusable)
    assert bool(address.is_possible(entry)) == possible
    node, family = make_node(), "v4" if len(ip) == 4 else "v6"
    good = at(9) if len(ip) == 4 else address.pack("::1", 9)
    node.receive(0, frame(fields(**{family: good + bytes(4) + entry + bytes(4)})), at(1))
    assert node.counters.rejected == ({} if possible else {"bad_address": 1})


@pytest.mark.parametrize("families", [(6, 18), (6,), (18,)])
def test_entries_of_both_families_travel_and_a_peer_keeps_those_it_can_reach(families):
    known = [at(5), address.pack("::1", 9), at(6)]
    sender, receiver = make_node(1), make_node(0, families=families)
    sender.overlay.introduce(known, 0)
    [(_, request)] = make_node(2, knows=[1]).tick(0)
    [(_, reply)] = sender.receive(0, request, at(0))
    receiver.receive(0, reply, at(1))
    reachable = {peer for peer in [at(1), *known] if len(peer) in families}
    assert set(receiver.overlay.view.addresses()) == reachable


@pytest.mark.parametrize("learner", ["auto", "pegasos"])
def test_the_cap_sends_a_wide_model_in_turns(learner):
    features = [{"name": "a", "kind": "vector", "size": 2700}]
    task = make_task(features=features, datagrams_per_cycle=2, learner={"name": learner})
    sender = make_node(1, task, [{"features": [1] * 2700, "label": "small"}], knows=[5])
    assert len(CompiledTask(task).layout.codecs) == 6
    sent = [message for _, message in exchange([sender], range(3))]
    assert [message.serial for message in sent] == [1, 1, 2, 2, 3, 3]
    assert [[*message.slices] for message in sent] == [[n] for n in range(6)]
    assert {model.age for message in sent for model in message.slices.values()} == {1}


def test_only_holders_of_a_key_are_heard():
    [(_, datagram)] = keyed(1, NEW, OLD, knows=[0]).tick(0)
    [(_, plain)] = make_node(1, knows=[0]).tick(0)
    for receiver, data, outcome in [
        (keyed(0, OLD, NEW), datagram, {}),
        (keyed(0, OLD), datagram, {"wrong_key": 1}),
        (make_node(0), datagram, {"wrong_key": 1}),
        (keyed(0, NEW), plain, {"wrong_key": 1}),
    ]:
        receiver.receive(0, data, at(1))
        assert (receiver.counters.rejected, receiver.counters.received) == (outcome, not outcome)


def test_a_sealed_datagram_hides_its_model_and_any_change_to_it_is_noticed():
    sender = keyed(1, OLD, knows=[0], records=[{"features": TALL, "label": "large"}])
    [(_, datagram)] = sender.tick(0)
    weights = sender.compiled.layout.codecs[0].pack(0, sender.trainer.holding.sent[0])[2]
    assert weights in sender.framer.unwrap(datagram)
    assert weights not in datagram
    assert datagram[15:39] != sender.tick(0)[0][1][15:39]
    receiver = keyed(0, OLD)
    for place in range(len(datagram)):
        receiver.receive(
            0, datagram[:place] + bytes([datagram[place] ^ 1]) + datagram[place + 1 :], at(1)
        )
        receiver.receive(0, datagram[:place], at(1))
    assert receiver.counters.rejected.total() == 2 * len(datagram)


def test_a_sealed_datagram_cannot_be_relabelled_for_another_task_with_the_same_key():
    [(_, datagram)] = keyed(1, OLD, knows=[0]).tick(0)
    other = keyed(0, OLD, task=make_task(name="other"))
    other.receive(0, datagram[:3] + other.compiled.fingerprint + datagram[11:], at(1))
    assert other.counters.rejected == {"corrupt": 1}


def test_a_bad_key_is_named_by_line_and_not_shown():
    with pytest.raises(InputError, match="line 2 is not a key") as caught:
        parse_keys("# ours\nSECRET\n")
    assert "SECRET" not in str(caught.value)


@given(st.binary(max_size=50))
def test_fuzzed_envelopes_are_refused_or_round_trip(tail):
    for data in (b"GP" + tail, b"GP\6\0" + tail, b"GP\6\22" + tail):
        try:
            opened = envelope.unwrap(data)
        except DatagramError:
            continue
        assert envelope.wrap(*opened) == data


def test_where_room_is_short_the_census_and_the_entries_take_turns():
    def sent(serial):
        head, entries = (message.MODEL, 7, serial, 0, 0, at(0), b""), [at(9) + bytes(4)] * 9
        body = message.pack(head, entries, (), 104, census=bytes(69))
        assert len(body) <= 104
        heard = message.unpack(body, ())
        return len(list(heard.v4_entries)), len(heard.estimates[0])

    assert [sent(1), sent(2)] == [(7, 0), (0, 69)]


@pytest.mark.parametrize("keyed", [False, True])
def test_a_flipped_bit_is_called_damage_wherever_it_falls(keyed):
    def framer():
        keyring = new_keyring([bytes(32)]) if keyed else None
        return Framer(make_task().fingerprint(), 1200, keyring)

    good, receiver = framer().wrap(b"a body"), framer()
    for bit in range(8 * len(good)):
        damaged = (int.from_bytes(good) ^ 1 << bit).to_bytes(len(good))
        with pytest.raises(DatagramError) as caught:
            receiver.unwrap(damaged)
        assert caught.value.reason == "corrupt", bit


def test_so_is_damage_to_both_the_task_and_the_body():
    damaged = bytearray(frame(fields()))
    damaged[5] ^= 1
    damaged[30] ^= 1
    (node := make_node()).receive(0, bytes(damaged), at(1))
    assert node.counters.rejected == {"corrupt": 1}
