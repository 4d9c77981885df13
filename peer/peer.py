"""A whole peer: a node on a UDP socket, with its store and, if asked for, its HTTP API."""

import asyncio
import math
import os
import random
import socket
import time
from asyncio.proactor_events import BaseProactorEventLoop
from collections.abc import Iterable, Sequence
from contextlib import AsyncExitStack
from functools import partial
from importlib import metadata
from itertools import chain
from pathlib import Path
from types import EllipsisType
from typing import Any, Self, cast

from gossip_learning.peer.config import new_keyring, read_keys, read_task, read_token
from gossip_learning.peer.http.api import Api
from gossip_learning.peer.http.guard import Guard
from gossip_learning.peer.http.server import serving
from gossip_learning.peer.models import Manner, Models
from gossip_learning.peer.monitor import Monitor, diagnose, log
from gossip_learning.peer.network import hosts
from gossip_learning.peer.network.hosts import keep_resolving
from gossip_learning.peer.network.udp import Endpoint, PatientEndpoint, SharingEndpoint, now
from gossip_learning.peer.plugins import load_plugin
from gossip_learning.peer.settings import MAX_CAPACITY, Settings
from gossip_learning.peer.state.persistence import Persistence
from gossip_learning.peer.status import Prediction, Status, Taught
from gossip_learning.protocol.errors import InputError, StorageError
from gossip_learning.protocol.learning.predictor import EVEN
from gossip_learning.protocol.model.formula import listed
from gossip_learning.protocol.node import Node
from gossip_learning.protocol.task.compiled import CompiledTask
from gossip_learning.protocol.task.privacy import require_public_ranges
from gossip_learning.protocol.task.schema import Task
from gossip_learning.protocol.task.spellings import as_id, as_plain
from gossip_learning.protocol.validation import validated
from gossip_learning.protocol.wire import address
from gossip_learning.protocol.wire.address import Address

# Read at once: an upgrade may replace the files while this peer still runs.
RELEASE = metadata.version("gossip-learning")
FIRST_SAVE_PAUSE = 0.2
CHECK_INTERVAL = 1.0


class Peer:
    """Use as `async with Peer("task.toml", join=["host:7470"]) as peer`.

    The keywords are the flags of `gossip-peer run`. Without `state` nothing is stored, and without
    `http` no API is served.
    """

    # Where it listens, once started: "host:port" for gossip, and the API's URL or None.
    address: str
    url: str | None = None

    def __init__(self, task: str | os.PathLike[str] | Task, **settings: Any) -> None:
        self._settings = validated(Settings, settings)
        for path in self._settings.plugin:
            load_plugin(path)
        self._compiled = (
            CompiledTask(task).checked() if isinstance(task, Task) else read_task(Path(task))
        )
        if self._settings.epsilon:
            require_public_ranges(self._compiled.task)
        self._guard = Guard(open_paths={"/healthz", "/readyz"})
        if self._settings.public_predict:
            self._guard.public_paths.add("/v1/predict")
            self._guard.public_networks = self._settings.public_to
        self._seeds: dict[str, list[Address]] = {}
        self._bad_secrets = ""

    async def __aenter__(self) -> Self:
        async with AsyncExitStack() as stack:
            await self._start(stack)
            self._stack = stack.pop_all()
        return self

    async def __aexit__(self, *exception: object) -> None:
        await self._stack.aclose()

    async def teach(self, features: object, label: object, id: str | int | None = None) -> Taught:
        """Add a record, or replace the one with this `id`. It is on disk when this returns.

        The answer is that of `POST /v1/records`.
        """
        record = as_plain({"features": features, "label": label, "id": id})
        answer = await self._persistence.teach([record], place="")
        await self._models.follow_records()
        return answer

    async def teach_many(self, records: Iterable[object]) -> Taught:
        """All or none. Each is a dict of "features", "label" and perhaps "id"."""
        answer = await self._persistence.teach(as_plain(list(records)))
        await self._models.follow_records()
        return answer

    def ids(self) -> list[str]:
        """Of the records that have one, oldest first."""
        return [name for name in self._persistence.ids if name]

    async def forget(self, id: str | int | EllipsisType = ...) -> None:
        """Erase the record with this id, or without one, all records."""
        await self._persistence.forget(None if id is ... else as_id(as_plain(id)))
        await self._models.follow_records()

    async def personalise(self) -> None:
        """Fit the personal model on another thread. Otherwise its first use holds up the loop."""
        await self._models.personalise()

    def predict(
        self,
        instances: Sequence[Any],
        voted: bool = False,
        *,
        personal: bool = False,
        threshold: float = EVEN,
        explain: bool = False,
    ) -> list[Prediction]:
        """A label and a score for each instance. Raises NotReadyError until there is a model."""
        if type(instances) is not list and type(instances := as_plain(instances)) is not list:
            raise InputError("instances must be a list, with the features of one case in each item")
        threshold = threshold if type(threshold) is float else as_plain(threshold)
        manner = Manner(voted, personal, threshold, explain)
        manner.check(self._compiled)
        model = self._models.now(personal)
        try:
            predictions, notes = model.predict(instances, manner)
        except InputError:
            predictions, notes = model.predict(instances := as_plain(instances), manner)
        for instance, prediction in zip(instances, predictions, strict=True) if notes else ():
            if own := model.encode([instance])[1]:
                prediction["notes"] = own
        return cast(list[Prediction], predictions)

    @property
    def model_age(self) -> int:
        """Zero until there is a model that is worth asking."""
        return self._models.shared().age

    def model(self, voters: bool = False, *, personal: bool = False) -> dict[str, Any]:
        Manner(voters, personal).check(self._compiled)
        return listed(self._models.now(personal).table(voters))

    def export(
        self, path: str | os.PathLike[str], *, personal: bool = False, threshold: float = EVEN
    ) -> None:
        """Write the model as an ONNX file. This needs the extra `onnx`."""
        Path(path).write_bytes(self._models.now(personal).exporter(as_plain(threshold))())

    def status(self) -> Status:
        node, counters = self._node, self._node.counters
        peers, records, error = node.trainer.swarm(node.row).tolist()
        reachable, problem = diagnose(node, self._endpoint.is_local, self._endpoint.is_late)
        features, misfit = self._persistence.health
        problems = self._bad_secrets, misfit, problem or self._monitor.learner_failure
        helps, own_error, personal_error = self._models.verdict()
        seen_as = node.overlay.advertised or node.overlay.seen_as
        return {
            "version": RELEASE,
            "swarm": self._compiled.task.name,
            "fingerprint": self._compiled.fingerprint.hex(),
            "code": self._compiled.code,
            "host": socket.gethostname(),
            "address": self.address,
            "seen_as": address.show(seen_as) if seen_as else None,
            "period": node.period,
            "cycle": counters.cycle,
            "model_age": self.model_age,
            "sharing": node.trainer.sharing,
            "records": len(self._persistence.examples),
            "pushed_out": self._persistence.pushed_out,
            "features": features,
            "estimated_peers": round(peers),
            "estimated_records": round(records),
            "estimated_error": None if math.isnan(error) or self._settings.epsilon else error,
            "personal_helps": helps,
            "own_error": own_error,
            "personal_error": personal_error,
            "capacity": self._settings.capacity or MAX_CAPACITY,
            "epsilon": self._settings.epsilon,
            "keys": [key.hex() for key in node.framer.keyring.ids] if node.framer.keyring else [],
            "view": [address.show(peer) for peer in node.overlay.peers()],
            "view_ages": {
                address.show(entry[:-4]): int.from_bytes(entry[-4:]) / 1000
                for entry in node.overlay.entries(int(now() * 1000))
            },
            "sent": counters.sent,
            "sent_bytes": counters.sent_bytes,
            "send_errors": self._endpoint.send_errors,
            "received": counters.received,
            "rejected": {str(reason): count for reason, count in counters.rejected.items()},
            "refused_senders": {
                address.show(peer): n for peer, n in counters.suspects.most_common()
            },
            "reachable": reachable,
            "problem": "; also, ".join(filter(None, problems)) or None,
        }

    def reload_secrets(self) -> None:
        """Read the key and token files again. One that is bad does not hold the other back.

        It raises an InputError, leaves what it had as it was, and shows in the status's `problem`.
        """
        key_file, token_file, failures = self._settings.key_file, self._settings.token_file, []
        try:
            self._node.framer.use_keys(new_keyring(read_keys(key_file)) if key_file else None)
        except InputError as error:
            failures.append(("keys", error))
        try:
            self._guard.token = read_token(token_file) if token_file else None
        except InputError as error:
            failures.append(("token", error))
        self._bad_secrets = "; ".join(f"kept the old {what}: {why}" for what, why in failures)
        if failures:
            raise InputError("; ".join(str(why) for _, why in failures))

    async def _start(self, stack: AsyncExitStack) -> None:
        settings = self._settings
        if isinstance(asyncio.get_running_loop(), BaseProactorEventLoop):
            log.warning("this loop stops reading UDP after an ICMP error; use a SelectorEventLoop")
        sock = stack.enter_context(hosts.bind(settings.listen, socket.SOCK_DGRAM))
        web = settings.http and stack.enter_context(hosts.bind(settings.http, socket.SOCK_STREAM))
        self.address = str(hosts.bound_to(sock))
        families = hosts.families(sock)
        self._node = Node(
            self._compiled,
            random.SystemRandom(),
            now(),
            period=settings.period,
            advertise=await self._advertised(families),
            families=families,
            neighbours_only=settings.neighbours_only,
        )
        if settings.join or settings.discover:
            self._node.expect_company()
        self.reload_secrets()
        opened = Persistence.opened(self._node, settings)
        self._persistence = await stack.enter_async_context(opened)
        kind = SharingEndpoint if len(self._compiled.layout.codecs) > 1 else Endpoint
        patient = partial(PatientEndpoint, train=self._persistence.train)
        make = patient if self._compiled.has_users_model else kind
        self._endpoint = make(self._node, sock, via=b"" if settings.via else None)
        self._monitor = Monitor(self._endpoint)
        self._node.on_reject = self._monitor.on_reject
        self._models = Models(self._node, self._persistence)
        stack.push_async_callback(self._save)
        await self._endpoint.open()
        stack.callback(self._endpoint.close)
        proxies, warn = [settings.via] if settings.via else [], self._monitor.warn
        for work in (
            self._upkeep(),
            self._models.follow_swarm(),
            keep_resolving(settings.join, families, partial(self._use_seeds, "join"), warn),
            keep_resolving(proxies, families, self._use_proxy, warn),
        ):
            stack.callback(asyncio.create_task(work).cancel)
        self._endpoint.arm()
        if web:
            api = Api(self._persistence, self._models, self.status, self._guard)
            self.url = await stack.enter_async_context(serving(api.app, web))
        if settings.discover:
            from gossip_learning.peer.network.discovery import finding_seeds

            found = partial(self._use_seeds, "discover")
            finding = finding_seeds(self._endpoint, web, lambda: self._guard.token, found, warn)
            await stack.enter_async_context(finding)

    async def _advertised(self, families: Sequence[int]) -> Address:
        if not (name := self._settings.advertise):
            return b""
        found = list(filter(address.is_possible, await hosts.resolve(name)))
        if not found:
            raise hosts.UnavailableError(f"--advertise {name} gives no usable address")
        best = min(
            found, key=lambda place: (len(place) not in families, address.is_loopback(place))
        )
        is_local = name.is_loopback or self._settings.listen.is_loopback
        if address.is_loopback(best) and not is_local:  # as Debian's /etc/hosts has its own name
            log.warning(
                f"--advertise {name} is ignored, as here it means {address.show(best)}, which "
                "other hosts discard; they will use this peer's source address. To choose another, "
                "give an IP address"
            )
            return b""
        return best

    def _use_seeds(self, source: str, addresses: list[Address]) -> None:
        self._seeds[source] = addresses
        self._node.overlay.set_seeds(list(chain.from_iterable(self._seeds.values())))

    def _use_proxy(self, addresses: list[Address]) -> None:
        self._endpoint.via = addresses[0]

    async def _upkeep(self) -> None:
        """Saves often while the model is young and changing fast, then seldom, to spare flash."""
        started = saved = time.monotonic()
        while True:
            pause = min(max((saved - started) / 10, FIRST_SAVE_PAUSE), self._settings.save_interval)
            await asyncio.sleep(min(pause, CHECK_INTERVAL))
            self._monitor.check(self._persistence.health[1])
            await self._persistence.end_lingering()
            if time.monotonic() - saved >= pause * 0.9:
                saved = time.monotonic()
                await asyncio.shield(self._save())

    async def _save(self) -> None:
        try:
            await self._persistence.save()
        except StorageError as error:
            self._monitor.warn("save", f"the model could not be saved: {error}")
