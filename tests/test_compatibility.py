"""What releases stored and sent must still be read. The fixtures are never regenerated."""

import json
import shutil
from contextlib import closing
from pathlib import Path

import pytest

from gossip_learning.peer import Peer
from gossip_learning.peer.files.config import new_keyring, read_task
from gossip_learning.peer.state.store import Store
from gossip_learning.protocol.task.schema import Task
from gossip_learning.protocol.wire import address
from support.tasks import at, make_node

FOLDER = Path(__file__).parent / "fixtures" / "format-1"
STATE, DATAGRAMS = (json.loads((FOLDER / f"{n}.json").read_text()) for n in ("state", "datagrams"))


async def test_a_state_folder_and_its_task_open_whole(tmp_path):
    folder = shutil.copytree(FOLDER / "state", tmp_path / "state")
    # The period is so long that nothing is sent to the stored view.
    settings = {"state": folder, "capacity": 3, "listen": "127.0.0.1:0", "period": 43_200}
    async with Peer(FOLDER / "task.toml", **settings) as peer:
        assert (peer.model_age, peer.status()["view"]) == (STATE["model_age"], STATE["view"])
        for key, voted in (("predictions", False), ("voted", True)):
            for now, then in zip(peer.predict(STATE["instances"], voted), STATE[key], strict=True):
                assert now["label"] == then["label"]
                assert now["probabilities"] == pytest.approx(then["probabilities"], abs=1e-5)
    with closing(Store(folder)) as store:
        stored = [(record["features"]["mass"], record["label"]) for record in store.records()]
    assert stored == [(180, "apple"), (160.5, "pear"), (40, "plum")]


@pytest.mark.parametrize("sent", DATAGRAMS.values(), ids=DATAGRAMS)
def test_datagrams_are_understood(sent):
    task = Task.from_dict(
        read_task(FOLDER / "task.toml").task.to_dict() | {"learner": sent["learner"]}
    )
    node = make_node(task=task, keyring=sent["key"] and new_keyring([bytes.fromhex(sent["key"])]))
    for datagram in sent["datagrams"]:
        node.receive(1, bytes.fromhex(datagram), at(1))
    assert list(map(address.show, node.membership.view.addresses())) == sent["view"]
    predictions = node.predictor().predict(node.compiled.encoder.rows(STATE["instances"]))
    assert [each["score"] for each in predictions] == pytest.approx(sent["scores"], rel=1e-4)
