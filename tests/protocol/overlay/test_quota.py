"""What sending often gains."""

from gossip_learning.protocol import inbox
from support.datagrams import fields, frame
from support.tasks import at, make_node, make_task


def taken(node, times, source=1, sent_at=None):
    before = node.counters.received
    for serial, now in enumerate(times):
        stamp = int(1000 * (sent_at[serial] if sent_at else now))
        datagram = frame(
            fields(sender=source << 32, serial=serial, stamp=stamp), node.compiled.task
        )
        node.receive(now, datagram, at(source))
    return node.counters.received - before


def test_a_flood_counts_as_a_few_fair_shares_and_costs_other_senders_nothing():
    node = make_node(knows=range(1, 21))
    node.tick(0)
    count = taken(node, [n / 100 for n in range(4000)])
    assert 40 / 20 < count <= inbox.BURST + inbox.FAIR_SHARES * 40 / 20
    assert node.counters.rejected == {"flooding": 4000 - count}
    assert list(node.counters.suspects) == [at(1)]
    assert taken(node, [40, 41], source=2) == 2


def test_an_only_partner_may_send_and_reply_in_every_cycle():
    assert taken(make_node(), [n / 2 for n in range(200)]) == 200


def test_a_bucket_drains_faster_as_soon_as_the_view_shrinks():
    buckets = inbox.Quota()
    assert all(buckets.admits("a", [0], 0, 0, view=20) for _ in range(inbox.BURST))
    assert [buckets.admits("a", [0], 1, 1, view) for view in (20, 1)] == [False, True]


def test_what_piled_up_in_a_stall_is_no_flood_but_a_claimed_lag_is():
    stalled, awake = make_node(), make_node()
    for now in range(30):
        awake.tick(now)
    assert taken(stalled, [30] * 30, sent_at=range(30)) == 30
    assert taken(awake, [30] * 30, sent_at=range(30)) < 15


def test_the_papers_learners_take_every_model():
    node = make_node(task=make_task(learner={"name": "pegasos"}))
    model = [0, 5, bytes(8), b"", b""]
    for serial in range(50):
        node.receive(0, frame(fields(serial=serial, slices=[model]), node.compiled.task), at(1))
    assert node.counters.received == 50
