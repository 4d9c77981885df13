"""A peer says when values do not fit its task, and so does `check` before any peer starts."""

import asyncio
import json
import random
import tomllib
from contextlib import closing

import pytest

from gossip_learning.peer import InputError, Peer
from gossip_learning.peer.cli.checks import check_sample
from gossip_learning.peer.state.store import Store
from gossip_learning.protocol.task.compiled import CompiledTask
from gossip_learning.protocol.task.spellings import Finder
from support.processes import command, http, refusal
from support.tasks import make_task

MAKES = ["Alfa", "Bravo", "Delta"]
TEMP = {"name": "temp", "typical": [15, 25], "range": [0, 400]}
TASK = make_task(features=[TEMP, {"name": "make", "kind": "category", "values": MAKES}])


def peer_of(task=TASK, **settings):
    return Peer(task, listen="127.0.0.1:0", http="127.0.0.1:0", period=43_200, **settings)


def readings(count, offset=0, makes=MAKES):
    rng = random.Random(count)
    for number in range(count):
        make = makes[number % len(makes)]
        features = {"temp": round(rng.gauss(20, 3) + offset, 1), "make": make}
        yield {"features": features, "label": "large" if make == "Delta" else "small"}


async def call(peer, path, body=None):
    return (await asyncio.to_thread(http, peer.url + path, body))[1]


async def test_a_category_or_label_is_the_same_however_it_is_spelt():
    async with peer_of() as peer:
        await peer.teach_many(each | {"label": each["label"].upper()} for each in readings(30))
        spellings = ["Delta", "delta", " DELTA.", "\N{FULLWIDTH LATIN CAPITAL LETTER D}elta"]
        first, *others = peer.predict([{"make": make} for make in spellings])
        assert (first["label"], others) == ("large", [first] * 3)


@pytest.mark.parametrize("make", ["Detla", "delt", "Deltaa", "Dolta", "Délta", "Del-ta"])
async def test_a_near_miss_is_refused_with_a_hint(make):
    async with peer_of() as peer:
        await peer.teach_many(readings(3))
        with pytest.raises(InputError, match=r"instances\[1\]: 'make'.*did you mean 'Delta'"):
            peer.predict([{}, {"make": make}])
        with pytest.raises(InputError, match=r"did you mean 'Delta'"):
            await peer.teach({"make": make}, "large")


@pytest.mark.parametrize(
    ("listed", "value"),
    [
        (["type A", "type B"], "type C"),
        (["room 101"], "room 102"),
        (["room 10"], "room 101"),
        ([2024, 1.5], 15),
        (["USD"], "USA"),
        (["male"], "female"),
        (["north", "south", "east"], "west"),
        (["cold"], "cool"),
        (["large"], "x-large"),
        (["symptomatic"], "asymptomatic"),
        (["Hepatitis A"], "Hepatitis B"),
        (["Class II"], "Class III"),
        (["A"], "A-"),
    ],
)
def test_a_new_member_of_a_family_is_no_near_miss(listed, value):
    assert Finder(listed).position(value) is None
    Finder(listed).refuse_near_miss(value)


def test_any_single_slip_in_a_word_is_a_near_miss():
    rng = random.Random(0)
    for _ in range(300):
        word = "".join(rng.sample("abcdefghjklmnopqrstuw", rng.randrange(4, 12)))
        at = rng.randrange(1, len(word) - 1)
        for middle in (
            word[at + 1],
            "z" + word[at + 1],
            "z" + word[at : at + 2],
            word[at : at + 2][::-1],
        ):
            with pytest.raises(InputError, match=word):
                Finder([word, "xyxyx"]).refuse_near_miss(word[:at] + middle + word[at + 2 :])


async def test_a_near_miss_that_an_earlier_release_stored_still_opens(tmp_path):
    async with peer_of(state=tmp_path):
        pass
    with closing(Store(tmp_path)) as store:
        store.write({}, [*readings(1, makes=["Detla"])])
    async with peer_of(state=tmp_path) as peer:
        assert peer.status()["features"]["make"]["unlisted"] == 1


@pytest.mark.parametrize("count", [2, 5000])
async def test_answers_note_an_unlisted_or_far_value_and_only_that(count):
    async with peer_of() as peer:
        assert "notes" not in await call(peer, "/v1/records", {"records": [*readings(9)]})
        taught = await call(peer, "/v1/records", next(readings(1, 273, ["Zulu"])))
        assert [note.split(": ")[1] for note in taught["notes"]] == [
            "'make' in 1 of 1",
            "'temp' in 1 of 1",
        ]
        cases = [{"temp": 33, "make": "n/a"}] * (count - 1)
        assert "notes" not in await call(peer, "/v1/predict", {"instances": cases})
        cases.append({"temp": 33, "make": "Zulu"})
        answer = await call(peer, "/v1/predict", {"instances": cases, "voted": True})
        assert answer["notes"] == [taught["notes"][0].replace("of 1", f"of {count}")]
        assert answer["predictions"][-1] == answer["predictions"][0]
        assert ["notes" in each for each in peer.predict(cases[-2:])] == [False, True]


async def test_a_change_of_unit_shows_at_once_however_many_records_came_before(tmp_path):
    async with peer_of(state=tmp_path) as peer:
        await peer.teach_many([*readings(180), *[{"features": {}, "label": "small"}] * 5])
        assert peer.status()["problem"] is None
        await peer.teach_many(readings(15, 273, ["Zulu"]))
        status = peer.status()
    assert status["features"] == {
        "temp": {"missing": 0.025, "unlisted": 0, "outside": 0.075},
        "make": {"missing": 0.025, "unlisted": 0.075, "outside": 0},
    }
    assert "'make' is mostly not among" in status["problem"]
    assert "'temp' is mostly far outside" in status["problem"]
    async with peer_of(state=tmp_path) as peer:
        assert (await call(peer, "/v1/status"))["features"] == status["features"]
        metrics = await call(peer, "/metrics")
        assert 'gossip_feature_share{feature="temp",state="outside"} 0.075' in metrics
        assert "gossip_problem 1.0" in metrics
        await peer.forget()
        assert (peer.status()["problem"], peer.status()["features"]["temp"]["outside"]) == (None, 0)


@pytest.mark.parametrize(("temp", "is_problem"), [(45, False), (293, True)])
async def test_one_record_in_a_long_tail_is_no_problem_but_one_in_kelvin_is(temp, is_problem):
    async with peer_of() as peer:
        await peer.teach({"temp": temp}, "small")
        assert peer.status()["features"]["temp"]["outside"] == 1
        assert bool(peer.status()["problem"]) == is_problem


async def test_so_are_euros_where_cents_were_expected():
    async with peer_of(make_task(features=[{"name": "fee", "typical": [1000, 7500]}])) as peer:
        await peer.teach_many({"features": [fee], "label": "small"} for fee in range(10, 75, 10))
        assert "'fee' is mostly far" in peer.status()["problem"]


async def test_one_index_of_a_vector_and_a_label_can_be_in_the_wrong_unit():
    vector = {"name": "v", "kind": "vector", "size": 9, "typical": [0, 1]}
    task = make_task(features=[vector], label={"name": "euros", "kind": "number"})
    async with peer_of(task) as peer:
        await peer.teach([0.5] * 8 + [50], 100)
        assert "'v', 'euros' is mostly far" in peer.status()["problem"]


async def test_with_epsilon_the_status_tells_nothing_of_the_true_record():
    async with peer_of(epsilon=1) as peer:
        assert len((await peer.teach(**next(readings(1, 273, ["Zulu"]))))["notes"]) == 2
        assert (peer.status()["features"], peer.status()["problem"]) == ({}, None)


def test_check_has_a_line_for_each_misfit_though_the_problem_names_only_some():
    task = make_task(features=[{"name": f"x{n}"} for n in range(12)])
    found = check_sample(CompiledTask(task), [{"features": [300] * 12, "label": "small"}])
    assert "and 4 more" in found["problem"]
    assert len(found["lines"]) == 12


def test_check_names_what_does_not_fit_and_its_lines_mend_it(tmp_path):
    task, sample = tmp_path / "task.toml", tmp_path / "sample.jsonl"
    task.write_text(TASK.to_toml())
    sample.write_text("\n".join(map(json.dumps, readings(60, 273, ["Delte", 'K"9', "Delta"]))))
    done = command("gossip-peer", "check", task, "--file", sample)
    assert done.returncode == 1
    assert "make 66.7% unlisted" in done.stdout
    assert "did you mean 'Delta'" in done.stderr
    assert "'make' is mostly not" in done.stderr
    assert "'temp' is mostly far" in done.stderr
    lines = [line for line in done.stdout.splitlines() if line.startswith("    {")]
    mended = make_task(features=tomllib.loads(f"f = [{','.join(lines)}]")["f"])
    task.write_text(mended.to_toml())
    done = command("gossip-peer", "check", task, "--file", sample)
    assert (done.returncode, done.stdout) == (0, f"{sample}: 60 records\n{task}: ok\n")
    assert "key file" in refusal(command("gossip-peer", "check", "--key-file", task))
