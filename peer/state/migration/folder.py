"""Changes a state folder's task in one transaction, or not at all."""

import os
from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from pathlib import Path

from gossip_learning.peer.state.checkpoint import Checkpoint
from gossip_learning.peer.state.earlier_model import earlier_spreads
from gossip_learning.peer.state.identity import Stored, identity
from gossip_learning.peer.state.migration import carrying
from gossip_learning.peer.state.records_file import after_migration
from gossip_learning.peer.state.store import CHECKPOINT, Store
from gossip_learning.peer.state.teaching import SECRET_SIZE
from gossip_learning.protocol.errors import InputError, counted, listing, quoted
from gossip_learning.protocol.task import typical
from gossip_learning.protocol.task.compiled import CompiledTask
from gossip_learning.protocol.task.privacy import require_public_ranges
from gossip_learning.protocol.task.schema import Task

SECOND_COPY = (
    "the randomised copies were kept as they are. Teaching the same record again now makes a "
    "second copy and spends epsilon again. So does changing the --records file before the "
    "peer has started once with the new task"
)


@dataclass
class Outcome:
    fingerprint: str
    changed: bool = False
    # What was kept.
    records: int = 0
    peers: int = 0
    weights_of: Sequence[str] = ()
    # The features that the model has yet to learn.
    unlearned: Sequence[str] = ()
    # What was lost with the user's leave, and what else they should know.
    dropped: Sequence[str] = ()
    notes: list[str] = field(default_factory=list)

    def lines(self) -> Iterator[str]:
        if not self.changed:
            yield f"nothing to do: the folder already suits task {self.fingerprint}"
            return
        yield f"the folder now belongs to task {self.fingerprint}"
        weights = counted(len(self.weights_of), "feature")
        weights = f"the weights of {weights}" if self.weights_of else "no weights"
        records, peers = counted(self.records, "record"), counted(self.peers, "known peer")
        yield f"kept: {records}, {peers} and {weights}"
        if self.weights_of and self.unlearned:
            yield f"still to be learned: {listing(map(quoted, self.unlearned))}"
        yield from (f"dropped: {loss}" for loss in self.dropped)
        yield from (f"note: {note}" for note in self.notes)


def migrate(folder: Path, new: CompiledTask, old_task: Task | None, drop: bool) -> Outcome:
    outcome = Outcome(new.fingerprint.hex())
    with closing(Store.existing(folder)) as store:
        entries, held = store.entries(), store.records()
        if not (entries or held):
            return outcome
        stored = Stored(store, entries)
        epsilon, unreadable = stored.epsilon, _why_unreadable(stored)
        if stored.fingerprint == new.fingerprint and not unreadable:
            return outcome
        if unreadable and stored.checkpoint and not drop:
            raise InputError(
                f"the weights in {folder} cannot be read: {unreadable}; or give them up with --drop"
            )
        if epsilon:
            require_public_ranges(new.task)
        old = stored.task(old_task, learner={}) if unreadable else stored.task(old_task)
        if not old and stored.only_lacks_units(new.task):
            old = typical.without_typical(new.task)
        if not old and (epsilon or (stored.checkpoint and not drop)):
            way_out = "" if epsilon else ", or give up the model's weights with --drop"
            raise InputError(
                f"an earlier release made {folder} and did not store its task "
                f"({stored.described}); give that file with --old-task{way_out}"
            )
        records, outcome.dropped = carrying.carry_records(held, new, old if epsilon else None)
        if outcome.dropped and not drop:
            raise InputError(
                f"the new task has no place for {'; '.join(outcome.dropped)}. Nothing was changed; "
                "to lose that for good, give --drop"
            )
        changes, outcome.records = identity(new.task, epsilon), len(records)
        staying = (record for record in held if carrying.has_a_place(record, new))
        changes |= after_migration(entries, zip(staying, records, strict=True))
        if packed := stored.checkpoint:
            readable, forgets = None if unreadable else old, len(records) < len(held)
            carried = _carry_weights(packed, readable, new, forgets, outcome)
            checkpoint = carried or Checkpoint.blank(new, stored.fields["peers"])
            changes[CHECKPOINT], outcome.peers = checkpoint.pack(), len(checkpoint.peers)
        if old and epsilon and "secret" in entries and _draws_differently(old, new.task):
            # The same random numbers, put to another use, would show which answers were true.
            changes["secret"] = os.urandom(SECRET_SIZE)
            outcome.notes.append(SECOND_COPY)
        store.write(changes, records, without=range(len(held)))
    outcome.changed = True
    learned = set(outcome.weights_of)
    outcome.unlearned = [name for name in new.encoder.columns if name not in learned]
    return outcome


def _why_unreadable(stored: Stored) -> str | None:
    """The plug-in that made the stored model may be gone, or may have changed."""
    try:
        if (task := stored.task()) and stored.checkpoint:
            Checkpoint.unpack(stored.checkpoint, CompiledTask(task))
    except InputError as error:
        return error.problem
    return None


def _carry_weights(
    packed: bytes, old: Task | None, new: CompiledTask, forgets: bool, outcome: Outcome
) -> Checkpoint | None:
    if old is None:
        outcome.notes.append("without the old task and its learner, the weights could not be read")
        return None
    earlier = CompiledTask(old)
    checkpoint = Checkpoint.unpack(packed, earlier)
    if forgets:
        checkpoint = checkpoint.unlearned(earlier)
    if not (model := carrying.answering_model(checkpoint, earlier)):
        return None
    if reason := carrying.obstacle(earlier, new):
        outcome.notes.append(reason)
        return None
    outcome.weights_of, layer = [*carrying.lasting(earlier, new)], model.voters[0].hidden
    if layer and (lost := len(layer.bias) - new.learner.formula_units) > 0:
        outcome.notes.append(
            f"the new task has no place for {counted(lost, 'hidden unit')}, "
            "so the model that it learns may predict worse"
        )
    return carrying.carry_checkpoint(checkpoint, model, earlier, new, outcome.records)


def _draws_differently(old: Task, new: Task) -> bool:
    old, new = map(typical.without_typical, (old, new))
    return (old.features, old.label) != (new.features, new.label)


def task_with_units(folder: Path, given: Task | None) -> tuple[Task, list[str]]:
    """Finds `typical` values for a task from an earlier release, in the model that it stored.

    The folder's task, and what the user should know of it. The folder is only read.
    """
    with closing(Store.existing(folder)) as store:
        stored = Stored(store, store.entries())
    if not (task := stored.task(given)):
        raise InputError(
            f"{folder} does not hold its task ({stored.described}); give that file with --task"
        )
    compiled = CompiledTask(task)
    # The noise of --epsilon has widened the stored scales, so there the ranges are better.
    if stored.epsilon or stored.has_units or not compiled.learner.is_model:
        return task, []
    if not any(model[0] for model in stored.fields.get("freshest", ())):
        if typical.lacking_units(task):
            raise InputError(f"{folder} holds no trained model; use another peer's folder")
        return task, []
    spreads = earlier_spreads(stored.fields, compiled)
    found, guessed = {}, []
    for number in typical.numbers_of(task):
        columns = spreads[typical.place_of(number, compiled.encoder)]
        if not any(scale > 0 for _, scale in columns):
            if number.range:
                continue
            guessed.append(quoted(number.name))
        found[number] = [typical.typical_for(*each) for each in columns]
    label = found.pop(task.label)[0] if task.label in found else None
    features = {number.name: pairs for number, pairs in found.items()}
    doubt = f"the model has seen too few values of {listing(guessed)}, so correct `typical` there"
    return typical.with_typical(task, features, label), [doubt] if guessed else []
