import json

import pytest

from support.processes import command, testbed_json


@pytest.mark.system
@pytest.mark.slow
def test_the_paper_command_draws_its_figures_and_resumes(tmp_path):
    rows = [f"{n % 2} 1:{n % 2 + n / 100} 2:{1 - n % 2}\n" for n in range(60)]
    (tmp_path / "toy_train.dat").write_text("".join(rows[:40]))
    (tmp_path / "toy_test.dat").write_text("".join(rows[40:]))
    arguments = ["paper", *tmp_path.iterdir(), "--quick", "--out", tmp_path / "out"]
    first = testbed_json(*arguments)
    assert first["table"] == [
        {"data": "toy", "training_rows": 40, "test_rows": 20, "error": 0, "paper_error": None}
    ]
    assert len(list((tmp_path / "out").glob("figure?.png"))) == 3
    next((tmp_path / "out" / "runs").glob("*-um_*")).unlink()
    again = command("gossip-testbed", *arguments, "--json")
    assert "1 of 9 runs to do" in again.stderr
    assert (
        json.loads(again.stdout)["runs"]["toy"]["um"]["curve"]
        == first["runs"]["toy"]["um"]["curve"]
    )
