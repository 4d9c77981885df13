"""The store's entries that say which task, and which epsilon, a state folder is for."""

import json
from collections.abc import Mapping

from gossip_learning.peer.state.checkpoint import has_units, stored_fields
from gossip_learning.peer.state.store import CHECKPOINT, Store
from gossip_learning.protocol.errors import InputError
from gossip_learning.protocol.task.schema import Task
from gossip_learning.protocol.task.typical import without_typical


def identity(task: Task, epsilon: float | None) -> dict[str, bytes]:
    return {
        "fingerprint": task.fingerprint(),
        "name": task.name.encode(),
        "epsilon": json.dumps(epsilon).encode(),
        "task": json.dumps(task.to_dict()).encode(),
    }


def stored_epsilon(store: Store, entries: Mapping[str, bytes]) -> float | None:
    if not entries.keys() >= {"fingerprint", "name", "epsilon"}:
        raise store.damaged()
    epsilon: float | None = json.loads(entries["epsilon"])
    return epsilon


def stored_task(entries: Mapping[str, bytes], **changes: object) -> Task | None:
    """Earlier releases kept only its name and its fingerprint."""
    return Task.from_dict(json.loads(entries["task"]) | changes) if "task" in entries else None


def described(entries: Mapping[str, bytes]) -> str:
    return f"{entries['name'].decode()!r}, fingerprint {entries['fingerprint'].hex()}"


def require_same(
    store: Store, entries: Mapping[str, bytes], task: Task, epsilon: float | None
) -> None:
    made_with = stored_epsilon(store, entries)
    if entries["fingerprint"] != task.fingerprint() and not _only_adds_units(entries, task):
        raise InputError(
            f"the state folder {store.folder} belongs to another task ({described(entries)}); "
            "use that task, or carry the folder over to this one with `gossip-peer migrate`"
        )
    if made_with != epsilon:
        made = f"with --epsilon {made_with:g}" if made_with else "without --epsilon"
        raise InputError(
            f"the state folder {store.folder} was made {made}, and changing that would void "
            "the privacy guarantee; keep the setting or use another folder"
        )


def _only_adds_units(entries: Mapping[str, bytes], task: Task) -> bool:
    """Then nothing that is stored changes its meaning, and there is nothing to migrate."""
    is_same = entries["fingerprint"] == without_typical(task).fingerprint()
    return is_same and not (CHECKPOINT in entries and has_units(stored_fields(entries[CHECKPOINT])))
