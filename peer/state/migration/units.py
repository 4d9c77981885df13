"""Finds `typical` values for a task from an earlier release, in the model that it stored."""

from contextlib import closing
from pathlib import Path

from gossip_learning.peer.state.checkpoint import has_units, stored_fields
from gossip_learning.peer.state.earlier_model import earlier_label, earlier_voters
from gossip_learning.peer.state.identity import Stored
from gossip_learning.peer.state.store import Store
from gossip_learning.protocol.errors import InputError, listing, quoted
from gossip_learning.protocol.task import typical
from gossip_learning.protocol.task.compiled import CompiledTask
from gossip_learning.protocol.task.schema import Task


def task_with_units(folder: Path, given: Task | None) -> tuple[Task, list[str]]:
    """The folder's task, and what the user should know of it. The folder is only read."""
    with closing(Store.existing(folder)) as store:
        stored = Stored(store, store.entries())
    if given and given.fingerprint() != stored.fingerprint:
        raise InputError(f"that is not the state folder's task ({stored.described})")
    if not (task := given or stored.task()):
        raise InputError(
            f"{folder} does not hold its task ({stored.described}); give that file with --task"
        )
    compiled = CompiledTask(task)
    fields = stored_fields(stored.checkpoint) if stored.checkpoint else {}
    # The noise of --epsilon has widened the stored scales, so there the ranges are better.
    if stored.epsilon or has_units(fields) or not compiled.learner.is_model:
        return task, []
    if not any(model[0] for model in fields.get("freshest", ())):
        if typical.lacking_units(task):
            raise InputError(f"{folder} holds no trained model; use another peer's folder")
        return task, []
    model = earlier_voters(fields, compiled)[0][0]
    spreads = [*zip(model.center.tolist(), model.scale.tolist(), strict=True)]
    spreads += [] if compiled.classes else [earlier_label(fields["cache"])]
    features, label, guessed = {}, None, []
    for number in typical.numbers_of(task):
        columns = spreads[typical.place_of(number, compiled.encoder)]
        if not any(scale > 0 for _, scale in columns):
            if number.range:
                continue
            guessed.append(quoted(number.name))
        pairs = [typical.typical_for(*each) for each in columns]
        if number is task.label:
            [label] = pairs
        else:
            features[number.name] = pairs
    doubt = f"the model has seen too few values of {listing(guessed)}, so correct `typical` there"
    return typical.with_typical(task, features, label), [doubt] * bool(guessed)
