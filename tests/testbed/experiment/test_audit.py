"""`simulate --audit` finds the records where they show, and nowhere else."""

import functools
import html

import numpy as np
import pytest

from gossip_learning.testbed.console import audit_lines
from gossip_learning.testbed.data.dataset import Dataset
from gossip_learning.testbed.experiment.settings import Experiment
from gossip_learning.testbed.simulator.engines import simulate
from support.processes import command
from support.tasks import crowd, make_task

PEERS, COLUMNS, CYCLES = 100, 30, 20
PICKS = ("picked", "picked_at_start", "picked_by_listener")

both = pytest.mark.parametrize("engine", ["arrays", "nodes"])


@functools.cache
def result_of(engine, audit=True, **learner):
    """No two records point the same way, so a likeness is no accident."""
    rows = np.random.default_rng(0).normal(size=(PEERS + 10, COLUMNS)).tolist()
    records = [{"features": x, "label": ("small", "large")[x[0] > 0]} for x in rows]
    task = make_task(features=[{"name": f"x{n}"} for n in range(COLUMNS)], learner=learner)
    dataset = Dataset(task, [[record] for record in records[:PEERS]], records[PEERS:])
    return simulate(dataset, Experiment(CYCLES, audit=audit), engine=engine)


@both
def test_by_default_the_messages_seldom_point_to_their_senders_record(engine):
    audit = result_of(engine, name="auto")["audit"]
    assert audit["messages"] > PEERS * CYCLES * 0.8
    assert audit["exposed"] == audit["exposed_by_chance"] == 0
    assert audit["chance"] == 1 / PEERS
    assert max(audit[name] for name in PICKS) < 0.1


@both
@pytest.mark.parametrize(
    ("learner", "least"),
    [({"name": "auto", "mask": 0}, 0.8), ({"name": "pegasos"}, 0.12)],
    ids=repr,
)
def test_without_masks_the_records_are_found(engine, learner, least):
    audit = result_of(engine, **learner)["audit"]
    assert audit["exposed"] > least / 3 > 10 * audit["exposed_by_chance"]
    assert min(audit[name] for name in PICKS) > least


@both
def test_an_audit_changes_nothing_in_the_run(engine):
    plain = result_of(engine, audit=False, name="auto")
    assert "audit" not in plain
    assert plain["curve"] == result_of(engine, name="auto")["curve"]


@both
def test_a_swarm_that_is_too_small_to_share_has_nothing_to_audit(engine):
    audit = simulate(crowd(9), Experiment(CYCLES, audit=True), engine=engine)["audit"]
    assert (audit["messages"], audit["exposed"], audit["picked"]) == (0, None, None)
    assert audit_lines(audit) == ["no peer sent a model, so there was nothing to audit"]


def test_the_output_and_the_report_give_the_findings_in_words(tmp_path):
    options = ["--peers=25", "--cycles=10", "--audit", "--report=r.html"]
    done = command("gossip-testbed", "simulate", "iris", *options, cwd=tmp_path)
    lines = [line[7:] for line in done.stdout.splitlines() if line.startswith("audit: ")]
    assert len(lines) == 3, done.stderr
    assert lines[1].endswith("a guess would in 4%")
    report = html.unescape((tmp_path / "r.html").read_text()).lower()
    assert [line for line in lines if line not in report] == []
