"""Results as text."""

import json

from gossip_learning import testbed
from gossip_learning.testbed.console import Terminal, host_table
from gossip_learning.testbed.experiment.documents import Point, Result
from support.processes import command
from support.tasks import sites_csv


def test_a_learner_that_diverges_gets_a_warning_and_a_report(tmp_path):
    options = ["--baseline=sequential", "--learner=adaline", "--cycles=30", "--report=r.html"]
    done = command("gossip-testbed", "simulate", "diabetes", *options, "--json", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout)["curve"][-1]["error"] is None
    assert "scale them to about 1" in (tmp_path / "r.html").read_text()


def test_a_table_is_plain_and_its_text_moves_no_cursor(capsys):
    host = {"name": "[red]\x1b", "address": None, "peers": 3, "sent": 27046, "received": 9}
    Terminal(as_json=False).table(host_table([host | {"cpu_seconds": 8.31, "lost": True}]))
    assert capsys.readouterr().out.splitlines() == [
        r"            host  address  peers   sent  received  CPU seconds",
        r"[red]\x1b (lost)        -      3  27046         9          8.3",
    ]


def test_every_key_of_a_result_is_declared(tmp_path):
    result = testbed.simulate(sites_csv(tmp_path), peer_by="site", cycles=2, drop=0.1, audit=True)
    assert result.keys() <= Result.__annotations__.keys()
    assert result["curve"][-1].keys() <= Point.__annotations__.keys()
