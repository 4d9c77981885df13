"""What the commands of `gossip-testbed` say to a mistake."""

import pytest

from support.processes import command, refusal, testbed_json


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["run", "nowhere.csv"], "No such file"),
        (["run", "iris", "--delay", "5:1"], "LOW:HIGH"),
        (["run", "iris", "--eta", "nan"], "finite"),
        (["simulate", "iris", "--lambda", 1], "auto has no setting"),
        (["simulate", "iris", "--baseline", "wb1"], "--learner pegasos"),
        (["simulate", "iris", "--report", "/nowhere/r.html"], "cannot write"),
        (["simulate", "iris", "--test-rows", 150], "leave some of the 150 rows"),
        (["simulate", "iris", "--test-rows", 9, "--test", __file__], "either --test or"),
        (["simulate", "iris", "--grow", "16"], "FIRST:CYCLE"),
        (["simulate", "iris", "--grow", "16:500"], "raise --cycles"),
        (["simulate", "iris", "--grow", "135:5"], "fewer than all 135"),
        (["simulate", "iris", "--faulty", "noise"], "SHARE:KIND"),
        (["simulate", "iris", "--faulty", "0.1:nosie"], "the kinds are noise"),
        (["simulate", "iris", "--faulty", "1:noise"], "leave one of the 135 peers honest"),
        (
            ["simulate", "iris", "--learner", "pegasos", "--faulty", "0.1:scaling"],
            "needs auto or mlp",
        ),
        (["swarm", "."], "no task.toml"),
        (["watch", "--test", __file__], "name some peers"),
        (["watch", "127.0.0.1:1", "--train", __file__], "is measured on --test"),
        (["watch", "127.0.0.1:1", "--swarm", "00"], "goes with --discover"),
    ],
)
def test_mistakes_are_explained(arguments, message):
    assert message in refusal(command("gossip-testbed", *arguments))


def test_swarm_refuses_faulty_scaling_for_a_learner_that_scales_nothing(tmp_path):
    data = tmp_path / "data"
    testbed_json("prepare", "iris", "--learner", "pegasos", "--out", data)
    done = command("gossip-testbed", "swarm", data, "--faulty", "0.1:scaling", "--cycles", 3)
    assert "needs auto or mlp" in refusal(done)
