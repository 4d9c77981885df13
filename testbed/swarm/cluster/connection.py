"""Connects to a Dask cluster, checks its workers, and lends them out as machines."""

import asyncio
import itertools
import logging
import uuid
import warnings
from collections.abc import AsyncIterator, Callable
from concurrent.futures import CancelledError
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from importlib.metadata import version
from typing import Any, TypeVar

from distributed import Client, KilledWorker
from distributed.comm.addressing import get_address_host
from distributed.versions import VersionMismatchWarning

from gossip_learning.peer.network.hosts import HostPort
from gossip_learning.protocol.errors import InputError, counted, quoted
from gossip_learning.testbed.console import Display
from gossip_learning.testbed.experiment.options.cluster import ClusterChoice
from gossip_learning.testbed.swarm.cluster import agent
from gossip_learning.testbed.swarm.cluster.checks import blocked_udp, on_each
from gossip_learning.testbed.swarm.cluster.installation import (
    INSTALL,
    NO_PACKAGE,
    Installation,
    difference,
    installation,
)
from gossip_learning.testbed.swarm.cluster.launch import launched
from gossip_learning.testbed.swarm.cluster.remote import RemoteMachine
from gossip_learning.testbed.swarm.cluster.ssh import (
    ANSWER_TIMEOUT,
    EXIT_TIMEOUT,
    Launcher,
    over_ssh,
)
from gossip_learning.testbed.swarm.helper_pool import packed_call
from gossip_learning.testbed.swarm.helper_process import EndedError, unpacked

T = TypeVar("T")

# Seconds.
CONNECT_TIMEOUT, FIRST_WORKER_TIMEOUT = 10, 60
PROBE_ROUNDS = 10


class NoHostError(Exception):
    """Every host is lost, so no later run can be done either."""


class Cluster:
    def __init__(self, client: Any, display: Display) -> None:
        self._client, self._display = client, display
        self._session = f"gossip-{uuid.uuid4().hex}"
        self._keys = (f"{self._session}-{n}" for n in itertools.count())
        self._machines: dict[str, RemoteMachine] = {}
        self._numpy: dict[str, str] = {}

    @property
    def machines(self) -> list[RemoteMachine]:
        """Those that still answer."""
        if machines := [machine for machine in self._machines.values() if not machine.is_lost]:
            return machines
        raise NoHostError("no host answers any more")

    async def open(self, order: tuple[str, ...]) -> None:
        if not (await self._client.scheduler.identity(n_workers=1))["workers"]:
            self._display.note(["waiting for the cluster's first worker"])
            try:
                await self._client.wait_for_workers(1, FIRST_WORKER_TIMEOUT)
            except TimeoutError:
                raise InputError(
                    f"the cluster had no worker for {FIRST_WORKER_TIMEOUT} s"
                ) from None
        found = (await self._client.scheduler.identity(n_workers=-1))["workers"]
        workers = {_name(address, facts["name"]): address for address, facts in found.items()}
        names = order or sorted(workers)
        await on_each({name: self._enlist(name, workers.get(name)) for name in names})
        self._machines = {name: self._machines[name] for name in names}

    async def close(self) -> None:
        closing = (machine.close() for machine in self._machines.values())
        with suppress(TimeoutError):
            await asyncio.wait_for(asyncio.gather(*closing, return_exceptions=True), EXIT_TIMEOUT)

    def warn_of_another_numpy(self) -> None:
        ours = installation().numpy
        if names := [name for name in self._machines if self._numpy[name] != ours]:
            self._display.warn(
                f"numpy is not {ours} on {', '.join(names)}, as it is here, "
                "so a seed may give slightly different numbers there"
            )

    async def require_udp(self) -> None:
        """Between every two hosts, in both directions."""
        machines = {f"{each.name} ({each.ip})": each for each in self.machines}
        places = await on_each({name: each.ask("open_probe") for name, each in machines.items()})
        for _ in range(PROBE_ROUNDS):
            heard = await on_each({n: each.ask("probe", places) for n, each in machines.items()})
            blocked = [
                (sender, receiver)
                for receiver, row in zip(machines, heard, strict=True)
                for sender, has_come in zip(machines, row, strict=True)
                if not has_come
            ]
            if not blocked:
                return
        raise blocked_udp(blocked)

    async def call(self, function: Callable[..., T], *arguments: Any) -> T:
        """In a helper process, on the worker that Dask chooses. If that dies, it takes another."""
        packed, workers = packed_call(function, *arguments), [m.worker for m in self.machines]
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            task = self._client.submit(
                agent.call_in_helper, self._session, packed, key=next(self._keys), workers=workers
            )
        waiting = asyncio.ensure_future(task)
        try:
            while self.machines and not waiting.done():
                await asyncio.wait([waiting], timeout=agent.POLL)
            answer: T = unpacked(waiting.result())
            return answer
        except (KilledWorker, OSError, CancelledError) as error:
            raise EndedError(f"the cluster lost the run: {error}") from None
        finally:
            waiting.cancel()
            task.release()

    async def _enlist(self, name: str, worker: str | None) -> None:
        if worker is None:
            raise InputError("its Dask worker has ended")
        try:
            async with asyncio.timeout(ANSWER_TIMEOUT):
                self._numpy[name] = (await self._require_installation(worker)).numpy
                key = next(self._keys)
                claim = self._client.submit(agent.Agent, actor=True, key=key, workers=[worker])
                self._machines[name] = RemoteMachine(name, worker, claim, self._on_loss)
                await self._machines[name].open()
        except TimeoutError:
            raise InputError(f"its Dask worker was busy for {ANSWER_TIMEOUT} s") from None
        except RuntimeError as error:
            raise InputError(
                "the scheduler could not read the task; it too needs gossip-learning installed "
                f"({error.__cause__ or error})"
            ) from None

    async def _require_installation(self, worker: str) -> Installation:
        async def ask(function: Callable[..., Any], *arguments: Any) -> Any:
            answers = await self._client.run(
                function, *arguments, workers=[worker], on_error="return"
            )
            return answers[worker]

        release = await ask(version, "gossip-learning")
        if isinstance(release, ImportError):
            raise InputError(NO_PACKAGE, INSTALL)
        if isinstance(release, Exception):
            raise InputError(f"the scheduler cannot reach its Dask worker ({release}); open TCP")
        try:
            found = await ask(installation)
        except ImportError as error:
            found = error
        if problem := difference(release, str(found) if isinstance(found, Exception) else found):
            raise InputError(problem)
        return Installation(*found)

    def _on_loss(self, name: str) -> None:
        self._display.warn(f"{name} no longer answers")


@asynccontextmanager
async def connected(
    choice: ClusterChoice, display: Display, launcher: Launcher = over_ssh
) -> AsyncIterator[Cluster]:
    async with AsyncExitStack() as stack:
        # What Dask would log as a traceback, such as the loss of a host, is told in a line here.
        for log in map(logging.getLogger, ("distributed", "distributed.client")):
            stack.callback(log.setLevel, log.level)
            log.setLevel(logging.CRITICAL)
        address, security = choice.address, None
        if address is None:
            display.note([f"starting {counted(len(choice.hosts), 'host')}"])
            address, credentials = await stack.enter_async_context(
                launched(choice, launcher, display)
            )
            security = credentials.security()
        client = await _client(stack, address, security)
        if not client.scheduler.address.startswith("tls") and not _is_local(client):
            display.warn("this cluster has no TLS, so the records and the key reach it unencrypted")
        stack.enter_context(client.as_current())
        cluster = Cluster(client, display)
        stack.push_async_callback(cluster.close)
        try:
            await cluster.open(choice.hosts)
            yield cluster
        except (NoHostError, EndedError) as error:
            if client.status != "running":
                raise InputError(f"the scheduler at {quoted(address)} no longer answers") from None
            raise InputError(str(error)) from None


async def _client(stack: AsyncExitStack, address: str, security: Any) -> Any:
    try:
        client = Client(
            address,
            timeout=CONNECT_TIMEOUT,
            security=security,
            asynchronous=True,
            set_as_default=False,
            name="gossip-testbed",
        )
        stack.push_async_callback(client.close)
        with warnings.catch_warnings():  # the versions that matter are checked, host by host
            warnings.simplefilter("ignore", VersionMismatchWarning)
            return await client
    except Exception as error:
        cause = str(error.__cause__ or error) or "timed out"
        raise InputError(f"no Dask scheduler answers at {quoted(address)}: {cause}") from None


def _is_local(client: Any) -> bool:
    return HostPort(get_address_host(client.scheduler.address), 0).is_loopback


def _name(address: str, name: object) -> str:
    """A worker that was given no name has its address or a number for one."""
    return name if isinstance(name, str) else address
