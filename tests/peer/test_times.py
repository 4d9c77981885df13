"""A feature of the kind time, on a running peer."""

import asyncio
from datetime import datetime, timedelta

import numpy as np
import pytest

from gossip_learning.peer import InputError, Peer
from gossip_learning.peer.state.migration.folder import migrate
from gossip_learning.protocol.task.compiled import CompiledTask
from gossip_learning.protocol.task.privacy import require_public_ranges
from support.processes import http
from support.tasks import make_task

QUIET = {"listen": "127.0.0.1:0", "period": 43_200}
MOMENTS = [datetime(2024, 1, 1) + timedelta(hours=37 * n) for n in range(240)]
RECORDS = [{"features": [at], "label": "large" if at.hour > 11 else "small"} for at in MOMENTS]


def task_with(*parts):
    return make_task(
        features=[{"name": "at", "kind": "time"} | ({"parts": parts} if parts else {})]
    )


def columns(value, *parts):
    return CompiledTask(task_with(*parts)).encoder.rows([[value]]).dense[0]


def test_the_columns_say_where_in_the_day_week_and_year_it_lies():
    assert np.flatnonzero(columns("2024-03-31T17:45")).tolist() == [17, 24 + 6, 24 + 7 + 2]
    waves = columns("2024-07-01T06:00", "day", "week", "year")
    assert waves == pytest.approx([1, 0, 0, 1, 0, -1], abs=0.03)
    assert np.isnan(columns("2024-03-31")).tolist() == [True] * 24 + [False] * 19
    assert np.isnan(columns("17:45")).tolist() == [False] * 24 + [True] * 19
    assert np.isnan(columns(None)).all()


@pytest.mark.parametrize(
    "text",
    ["2024-03-31 23:45:10.5", "2024-03-31T23:45Z", "2024-03-31T23:45-08:00", "20240331T2345"],
)
def test_an_offset_changes_nothing(text):
    assert (columns(text) == columns("2024-03-31T23:45")).all()


@pytest.mark.parametrize("value", ["03/04/2024", "2024", "2024-03", "2024-02-30", 1709627400, []])
def test_anything_but_iso_8601_is_refused(value):
    with pytest.raises(InputError, match="'at': expected a date or a time in ISO 8601"):
        columns(value)


async def test_it_is_learned_explained_and_carried_through_a_migration(tmp_path):
    body = {"instances": [{"at": "2025-05-05T18:30+09:00"}, {"at": "04:10"}], "explain": True}

    async def ask(peer):
        status, answer = await asyncio.to_thread(http, f"{peer.url}/v1/predict", body)
        assert status == 200
        return answer["predictions"]

    async with Peer(task_with("hour", "week"), state=tmp_path, http="127.0.0.1:0", **QUIET) as peer:
        await peer.teach_many(RECORDS)
        before = await ask(peer)
    assert [each["label"] for each in before] == ["large", "small"]
    parts = before[0]
    assert parts["base"] + parts["contributions"]["at"] == pytest.approx(before[0]["score"])
    migrate(tmp_path, CompiledTask(new := task_with("month", "week", "hour")), None, False)
    async with Peer(new, state=tmp_path, http="127.0.0.1:0", **QUIET) as peer:
        assert peer.status()["records"] == len(RECORDS)
        scores = [each["score"] for each in await ask(peer)]
    assert scores == pytest.approx([each["score"] for each in before], rel=0.1)


async def test_onnx_and_epsilon_refuse_it_by_name(tmp_path):
    with pytest.raises(InputError, match="--epsilon cannot randomise the time feature 'at'"):
        require_public_ranges(task_with())
    async with Peer(task_with(), **QUIET) as peer:
        await peer.teach_many(RECORDS)
        with pytest.raises(InputError, match="kind time, and this task has 'at'"):
            peer.export(tmp_path / "m")
