"""Connects to a Dask cluster, checks its workers, and lends them out as machines."""

import asyncio
import logging
import uuid
import warnings
from collections.abc import AsyncIterator
from concurrent.futures import CancelledError
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from importlib.metadata import version

from distributed import Client, KilledWorker, Security
from distributed.comm.addressing import get_address_host
from distributed.versions import VersionMismatchWarning

from gossip_learning.peer.network.hosts import HostPort
from gossip_learning.protocol.errors import InputError, counted, quoted
from gossip_learning.testbed.console import Display
from gossip_learning.testbed.experiment.options.commands import ClusterChoice
from gossip_learning.testbed.swarm.cluster import checks, remote, ssh
from gossip_learning.testbed.swarm.cluster.checks import on_each
from gossip_learning.testbed.swarm.cluster.remote import RemoteMachine
from gossip_learning.testbed.swarm.machine import EndedError

# Seconds.
CONNECT_TIMEOUT, FIRST_WORKER_TIMEOUT, EXIT_TIMEOUT = 10, 60, 3
PROBE_ROUNDS = 10
# One waits for each worker process of a swarm.
MAX_CONNECTIONS = 100_000


class NoHostError(Exception):
    """Every host is lost, so no later run can be done either."""


class Cluster:
    def __init__(self, client: Client, display: Display) -> None:
        self._client, self._display = client, display
        self._session = f"gossip-{uuid.uuid4().hex}"
        self._machines: list[RemoteMachine] = []

    @property
    def machines(self) -> list[RemoteMachine]:
        """Those that still answer."""
        if machines := [machine for machine in self._machines if machine.still_answers()]:
            return machines
        raise NoHostError("no host answers any more")

    async def open(self, order: tuple[str, ...]) -> None:
        if not (await self._client.scheduler.identity(n_workers=1))["workers"]:
            self._display.note(["waiting for the cluster's first worker"])
            with suppress(TimeoutError):
                await self._client.wait_for_workers(1, FIRST_WORKER_TIMEOUT)
        if not (found := (await self._client.scheduler.identity(n_workers=-1))["workers"]):
            raise InputError(f"the cluster had no worker for {FIRST_WORKER_TIMEOUT} s")
        # A worker that was given no name has its address or a number for one.
        workers = {w["name"] if isinstance(w["name"], str) else at: at for at, w in found.items()}
        names = order or sorted(workers)
        self._machines = await on_each({n: self._enlist(n, workers.get(n)) for n in names})

    async def close(self) -> None:
        """Dask would drop the actors by itself, but only after the command has ended."""
        closing = (each.ask("close") for each in self._machines)
        with suppress(TimeoutError):
            await asyncio.wait_for(asyncio.gather(*closing, return_exceptions=True), EXIT_TIMEOUT)

    def warn_of_another_numpy(self) -> None:
        ours = version("numpy")
        if names := [each.name for each in self._machines if each.numpy != ours]:
            self._display.warn(
                f"numpy is not {ours} on {', '.join(names)}, as it is here, "
                "so a seed may give slightly different numbers there"
            )

    async def require_udp(self) -> None:
        """Between every two hosts, in both directions."""
        machines = {f"{each.name} ({each.ip})": each for each in self.machines}
        places = [machine.place for machine in machines.values()]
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
        raise checks.blocked_udp(blocked)

    async def answer_from_any(self, call: bytes) -> bytes:
        """From a process on the worker that Dask chooses. If that dies, Dask takes another."""
        workers = [machine.worker for machine in self.machines]
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            task = self._client.submit(
                remote.answer_on_this_worker, self._session, call, pure=False, workers=workers
            )
        try:
            return bytes(await remote.answer_while(lambda: self.machines, task))
        except (KilledWorker, OSError, CancelledError) as error:
            raise EndedError(f"the cluster lost the run: {error}") from None
        finally:
            task.release()

    async def _enlist(self, name: str, worker: str | None) -> RemoteMachine:
        if worker is None:
            raise InputError("its Dask worker has ended")
        try:
            async with asyncio.timeout(ssh.ANSWER_TIMEOUT):
                asking = self._client.run(checks.installation, workers=[worker], on_error="return")
                found = (await asking)[worker]
                if isinstance(found, OSError):
                    raise InputError(f"the scheduler cannot reach it ({found})", "open TCP")
                if isinstance(found, Exception):
                    raise checks.unusable(found)
                await checks.require_the_same(found)
                machine = RemoteMachine(name, worker, found.numpy, self._display.warn)
                await machine.open(self._client, self._session)
        except TimeoutError:
            raise InputError(f"its Dask worker was busy for {ssh.ANSWER_TIMEOUT} s") from None
        except RuntimeError as error:
            raise InputError(
                "the scheduler could not read the task; it too needs gossip-learning installed "
                f"({error.__cause__ or error})"
            ) from None
        self._machines.append(machine)  # to be closed, even if another host is at fault
        return machine


@asynccontextmanager
async def connected(
    choice: ClusterChoice, display: Display, launcher: ssh.Launcher = ssh.over_ssh
) -> AsyncIterator[Cluster]:
    async with AsyncExitStack() as stack:
        # What Dask would log as a traceback, such as the loss of a host, is told in a line here.
        for log in map(logging.getLogger, ("distributed", "distributed.client")):
            stack.callback(log.setLevel, log.level)
            log.setLevel(logging.CRITICAL)
        address, security = choice.address, None
        if address is None:
            display.note([f"starting {counted(len(choice.hosts), 'host')}"])
            launching = ssh.launched(choice, launcher, display)
            address, credentials = await stack.enter_async_context(launching)
            security = credentials.security()
        client = await _client(stack, address, security)
        url = client.scheduler.address
        if not url.startswith("tls") and not HostPort(get_address_host(url), 0).is_loopback:
            display.warn("this cluster has no TLS, so the records and the key reach it unencrypted")
        stack.enter_context(client.as_current())
        cluster = Cluster(client, display)
        stack.push_async_callback(cluster.close)
        try:
            await cluster.open(choice.hosts)
            yield cluster
        except (NoHostError, EndedError) as error:
            await asyncio.sleep(remote.POLL)  # for the client to see whether the scheduler went too
            if client.status != "running":
                raise InputError(f"the scheduler at {quoted(address)} no longer answers") from None
            raise InputError(str(error)) from None


async def _client(stack: AsyncExitStack, address: str, security: Security | None) -> Client:
    try:
        client = Client(
            address,
            timeout=CONNECT_TIMEOUT,
            security=security,
            asynchronous=True,
            set_as_default=False,
            name="gossip-testbed",
            connection_limit=MAX_CONNECTIONS,
        )
        stack.push_async_callback(client.close)
        with warnings.catch_warnings():  # the versions that matter are checked, host by host
            warnings.simplefilter("ignore", VersionMismatchWarning)
            return await client
    except Exception as error:
        cause = str(error.__cause__ or error) or "timed out"
        raise InputError(f"no Dask scheduler answers at {quoted(address)}: {cause}") from None
