"""Finds `typical` values for a task from an earlier release, in the model that it stored."""

from contextlib import closing
from pathlib import Path

from gossip_learning.peer.state.checkpoint import has_units, stored_fields
from gossip_learning.peer.state.earlier_model import earlier_label, earlier_voters
from gossip_learning.peer.state.identity import described, stored_epsilon, stored_task
from gossip_learning.peer.state.store import CHECKPOINT, Store
from gossip_learning.protocol.errors import InputError, listing, quoted
from gossip_learning.protocol.task.compiled import CompiledTask
from gossip_learning.protocol.task.schema import Label, Task
from gossip_learning.protocol.task.typical import (
    lacking_units,
    numbers_of,
    typical_for,
    with_typical,
)


def task_with_units(folder: Path, given: Task | None) -> tuple[Task, list[str]]:
    """The folder's task, and what the user should know of it. The folder is only read."""
    with closing(Store.existing(folder)) as store:
        entries = store.entries()
        epsilon = stored_epsilon(store, entries)
    if given and given.fingerprint() != entries["fingerprint"]:
        raise InputError(f"that is not the state folder's task ({described(entries)})")
    if not (task := given or stored_task(entries)):
        raise InputError(
            f"{folder} does not hold its task ({described(entries)}); give that file with --task"
        )
    compiled, fields = CompiledTask(task), stored_fields(entries.get(CHECKPOINT, b"\x80"))
    # The noise of --epsilon has widened the stored scales, so there the ranges are better.
    if epsilon or has_units(fields) or not compiled.learner.is_model:
        return task, []
    if not any(model[0] for model in fields.get("freshest", ())):
        if lacking_units(task):
            raise InputError(f"{folder} holds no trained model; use another peer's folder")
        return task, []
    model, places = earlier_voters(fields, compiled)[0][0], compiled.encoder.places
    features, label, guessed = {}, None, []
    for number in numbers_of(task):
        if isinstance(number, Label):
            columns = [earlier_label(fields["cache"])]
        else:
            columns = [
                *zip(
                    model.center[places[number.name]], model.scale[places[number.name]], strict=True
                )
            ]
        is_known = any(scale > 0 for _, scale in columns)
        guessed += [number.name] * (not is_known and not number.range)
        if is_known or not number.range:
            pairs = [typical_for(float(center), float(scale)) for center, scale in columns]
            if isinstance(number, Label):
                [label] = pairs
            else:
                features[number.name] = pairs
    names = listing(map(quoted, guessed))
    doubt = f"the model has seen too few values of {names}, so correct `typical` there"
    return with_typical(task, features, label), [doubt] * bool(guessed)
