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
@pytest.mark.parametrize(("limit", "value"), [("MAX_BATCH", 4), ("MAX_MARKS", 600)])
def test_a_long_file_goes_in_several_requests_and_is_kept_whole_or_not_at_all(
    url, monkeypatch, limit, value
):
    monkeypatch.setattr(client, limit, value)
    sender = client.Client(url)
    with pytest.raises(InputError, match=r"records\[9\]: a record is"):
        sender.call("POST", "/v1/records", sender.upload([*people(9), {}]))
    with pytest.raises(InputError, match="--capacity of 100"):
        sender.call("POST", "/v1/records", sender.upload(people(101)))
    last = sender.upload(people(10))
    assert len(last["records"]) < 5
    assert sender.call("GET", "/v1/records")["records"] == 0
    assert sender.call("POST", "/v1/records", last)["records"] == 10
    with pytest.raises(InputError, match="that upload has ended"):
        sender.call("POST", "/v1/records", last)


INTERRUPTED = """
import os, signal, sys
from gossip_learning.peer.cli import app
from gossip_learning.peer.http import client

def call(self, method, path, body=None, real=client.Client.call):
    if body and "upload" in body and ("more" in body) == (when == "early"):
        os.kill(os.getpid(), signal.SIGINT)
    return real(self, method, path, body)

signal.signal(signal.SIGINT, signal.default_int_handler)
when, client.MAX_BATCH, client.Client.call = sys.argv.pop(), 4, call
app.main()
"""


@pytest.mark.usefixtures("peer")
@pytest.mark.parametrize(
    ("when", "held", "said"), [("early", 0, "no record was taught"), ("late", 10, "held: 10")]
)
def test_ctrl_c_teaches_all_of_a_file_or_none_and_says_which(url, when, held, said):
    rows = "\n".join(map(json.dumps, people(10)))
    done = command("python", "-c", INTERRUPTED, "teach", "--url", url, when, input=rows)
    assert said in done.stdout + done.stderr
    assert (done.returncode == 0) == bool(held)
    assert http(f"{url}/v1/records")[1]["records"] == held


def test_every_file_and_id_counts(peer, url, tmp_path):
    files = []
    for name in ("ab", "cd"):
        rows = "".join(f"{key},150,50,small\n" for key in name)
        (tmp_path / name).write_text("key,height,weight,size\n" + rows)
        files += ["--file", tmp_path / name]
    assert peer("teach", *files, "--id-column=key").stdout == "records held: 4\n"
    assert "repeats an id" in refusal(peer("teach", *files, *files[:2], "--id-column=key"))
    assert len(peer("predict", *files).stdout.splitlines()) == 4
    failure = refusal(peer("forget", "--id=a", "--id=typo", "--id=c"))
    assert "'typo': no record with that id is held; the others were forgotten" in failure
    assert http(f"{url}/v1/records")[1] == {"ids": ["b", "d"], "next": None, "records": 2}
    assert "--label is given more than once" in refusal(
        peer("teach", "height=1", "--label=a", "--label=b")
    )
    assert peer("teach", "height=1", "--id", "-x", "weight=2", "--label=small").returncode == 0
    for name in ("none", "[1,2]"):
        assert peer("teach", "height=1", "--id", name, "--label=small").returncode == 0
    assert http(f"{url}/v1/records")[1]["ids"] == ["-x", "[1,2]", "b", "d", "none"]
    assert peer("forget", "--id", "[1,2]", "--id", "none").stdout == "records held: 3\n"
    assert "duplicate key" in refusal(peer("predict", '{"height": 1, "height": 2}'))
