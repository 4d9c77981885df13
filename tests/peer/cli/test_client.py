"""The commands that talk to a running daemon."""

import json
import re

import onnxruntime
import pytest

from gossip_learning.peer import InputError
from gossip_learning.peer.http import client
from support.processes import Processes, command, http, refusal
from support.tasks import make_task, people


@pytest.fixture(scope="module")
def url(tmp_path_factory):
    folder = tmp_path_factory.mktemp("client")
    (folder / "task.toml").write_text(make_task(period=43_200).to_toml())
    with Processes(folder) as processes:
        yield processes.daemon(folder / "task.toml", "state", "--capacity", 100).ready().url


@pytest.fixture
def peer(url):
    http(f"{url}/v1/records", method="DELETE")
    return lambda *words, **options: command("gossip-peer", *words, "--url", url, **options)


def test_records_are_taught_corrected_and_forgotten_by_id(peer):
    rows = "key,height,weight,size\n007,150,50,small\n7,195,95,large\n..,190,90,small\n"
    for column in ("key", "Key"):
        done = peer("teach", "--id-column", column, input=rows)
        assert (done.stdout, done.stderr) == ("records held: 3\n", "")
    assert peer("teach", "height=190", "--label=large", "--id=..").stdout == "records held: 3\n"
    assert peer("forget", "--id=..").stdout == "records held: 2\n"
    assert "no record with that id" in refusal(peer("forget", "--id=07"))
    assert "an id is" in refusal(peer("forget", "--id="))
    repeated = peer("teach", "--id-column=key", input=rows + "7,1,1,small\n")
    assert "line 5: column 'key' repeats the id of line 3" in refusal(repeated)


def test_answers_status_and_export_take_the_new_options(peer, url, tmp_path):
    http(f"{url}/v1/records", {"records": people(20)})
    line = peer("predict", "height=170", "--personal", "--explain", "--threshold=0.001").stdout
    shown = r"large\tscore -\S+\tprobability 0\.[0-4]\d+\tbase \S+\theight \S+\n"
    assert re.fullmatch(shown, line), line
    assert json.loads(peer("status", "--personal", "--json").stdout)["personal_error"] == 0
    assert (
        peer("export", "--out", tmp_path / "m", "--personal", "--threshold=0.001").returncode == 0
    )
    assert (tmp_path / "m").read_bytes() == http(
        f"{url}/v1/model.onnx?personal=true&threshold=0.001"
    )[1]
    given = {"height": [[170.0]], "weight": [[float("nan")]]}
    assert onnxruntime.InferenceSession(tmp_path / "m").run(["label"], given)[0] == ["large"]


@pytest.mark.usefixtures("peer")
@pytest.mark.parametrize(("limit", "value"), [("MAX_BATCH", 4), ("MAX_BODY", 400)])
def test_a_long_file_goes_in_several_requests_and_a_failure_says_how_far(
    url, monkeypatch, limit, value
):
    monkeypatch.setattr(client, limit, value)
    assert client.Client(url).teach(people(10)) == {"records": 10}
    with pytest.raises(InputError, match="the first 8 records had been taught"):
        client.Client(url).teach([*people(9), {}])
