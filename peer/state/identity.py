"""The store's entries that say which task, and which epsilon, a state folder is for."""

import json
from collections.abc import Mapping

import msgpack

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


class Stored:
    """What a folder's entries say that it is for."""

    def __init__(self, store: Store, entries: Mapping[str, bytes]) -> None:
        if not entries.keys() >= {"fingerprint", "name", "epsilon"}:
            raise store.damaged()
        self._folder, self._task = store.folder, entries.get("task")
        self.fingerprint, self.checkpoint = entries["fingerprint"], entries.get(CHECKPOINT)
        self.epsilon: float | None = json.loads(entries["epsilon"])
        self.described = f"{entries['name'].decode()!r}, fingerprint {self.fingerprint.hex()}"
        # The checkpoint's, as far as they can be read without the task.
        self.fields = msgpack.unpackb(self.checkpoint) if self.checkpoint else {}
        # Whether the stored model means something only in its task's units.
        self.has_units = "shared" in self.fields

    def task(self, given: Task | None = None, **changes: object) -> Task | None:
        """The first release kept only its name and its fingerprint, so it may have to be given."""
        if given and given.fingerprint() != self.fingerprint:
            raise InputError(
                f"the old task given is not the state folder's task ({self.described})"
            )
        return given or (Task.from_dict(json.loads(self._task) | changes) if self._task else None)

    def require(self, task: Task, epsilon: float | None) -> None:
        if self.fingerprint != task.fingerprint() and not self.only_lacks_units(task):
            raise InputError(
                f"the state folder {self._folder} belongs to another task ({self.described}); "
                "use that task, or carry the folder over to this one with `gossip-peer migrate`"
            )
        if self.epsilon != epsilon:
            made = f"with --epsilon {self.epsilon:g}" if self.epsilon else "without --epsilon"
            raise InputError(
                f"the state folder {self._folder} was made {made}, and changing that would void "
                "the privacy guarantee; keep the setting or use another folder"
            )

    def only_lacks_units(self, task: Task) -> bool:
        """Then nothing that is stored changes its meaning, and there is nothing to migrate."""
        return self.fingerprint == without_typical(task).fingerprint() and not self.has_units
