"""Performs trials in helper processes, here or on a cluster. One that fails ends no other."""

import asyncio
import functools
import gc
import pickle
import time
from collections.abc import Awaitable, Callable, Iterator
from contextlib import closing, suppress
from dataclasses import replace
from typing import TYPE_CHECKING, TypeAlias

from gossip_learning.peer.plugins import load_plugin
from gossip_learning.protocol.errors import InputError, counted
from gossip_learning.protocol.learners import BUILT_IN
from gossip_learning.testbed.console import Display
from gossip_learning.testbed.experiment.documents import Result
from gossip_learning.testbed.experiment.options.commands import RUN
from gossip_learning.testbed.experiment.options.variation import Design
from gossip_learning.testbed.limits import cores
from gossip_learning.testbed.swarm import imports
from gossip_learning.testbed.swarm.machine import EndedError, Machine, packed, unpacked
from gossip_learning.testbed.trial import Trial

if TYPE_CHECKING:
    from gossip_learning.testbed.swarm.cluster.connection import Cluster

# A run's result, and its seconds.
Attempt: TypeAlias = tuple[Result, float]
# What makes a trial, and what takes its attempt, or the reason why it failed.
Job: TypeAlias = tuple[Callable[[], Trial], Callable[[Result | str, float], None]]
Perform: TypeAlias = Callable[[Trial], Awaitable[Attempt]]

# On a cluster, a process that ends may be the first sign that its host is going down.
ATTEMPTS = 3

_load_once = functools.cache(load_plugin)


async def perform_all(jobs: Iterator[Job], design: Design, display: Display) -> None:
    """A trial is made only when a process is free for it."""
    if not design.cluster:
        with closing(Machine()) as here:
            await _share(jobs, design.jobs or cores(), functools.partial(_in_a_process, here))
        return
    from gossip_learning.testbed.swarm.cluster.connection import connected

    async with connected(design.cluster, display) as cluster:
        if design.options is RUN:
            await cluster.require_udp()
        else:
            cluster.warn_of_another_numpy()
        at_once = design.jobs or sum(machine.capacity.cores for machine in cluster.machines)
        display.note([f"{at_once} at a time, on {counted(len(cluster.machines), 'host')}"])
        await _share(jobs, at_once, functools.partial(_on_cluster, cluster))


async def unchanged(
    codes: dict[str, imports.Code], design: Design, display: Display
) -> dict[str, imports.Code]:
    """The machine that ran some code says whether it has changed. Without it, all hosts do."""
    views = [imports.as_found_here([*codes.values()])]
    if design.cluster:
        from gossip_learning.testbed.swarm.cluster.connection import connected

        async with connected(design.cluster, display) as cluster:
            calls = (m.call(imports.as_found_here, [*codes.values()]) for m in cluster.machines)
            views += await asyncio.gather(*calls)
    kept = {}
    for (name, code), *found in zip(codes.items(), *views, strict=True):
        judges = [each for each in found if each.host == code.host] or found[1:] or found
        if all(each.files == code.files for each in judges):
            kept[name] = code
    return kept


async def _share(jobs: Iterator[Job], at_once: int, perform: Perform) -> None:
    async def work_through() -> None:
        for make, take in jobs:
            try:
                trial = make()
                if trial.hosting and _runs_users_code(trial):
                    trial = replace(trial, hosting=replace(trial.hosting, lists_code=True))
                take(*await perform(trial))
            except InputError as error:
                take(str(error), 0.0)

    tasks = [asyncio.create_task(work_through()) for _ in range(at_once)]
    try:
        await asyncio.gather(*tasks)
    finally:
        for task in tasks:
            task.cancel()


async def _in_a_process(where: "Machine | Cluster", trial: Trial) -> Attempt:
    attempt: Attempt = unpacked(await where.answer_from_any(packed(_attempt, pickle.dumps(trial))))
    return attempt


async def _on_cluster(cluster: "Cluster", trial: Trial) -> Attempt:
    async def once() -> Attempt:
        if not trial.hosting:
            return await _in_a_process(cluster, trial)
        started, result = time.monotonic(), await trial.gossip(Display(), cluster.machines)
        if events := [event for point in result["curve"] for event in point.get("events", ())]:
            raise EndedError("; ".join(events))
        return result, time.monotonic() - started

    for _ in range(ATTEMPTS - 1):
        with suppress(EndedError):
            return await once()
    return await once()


def _runs_users_code(trial: Trial) -> bool:
    return bool(trial.plugins) or trial.dataset.task.learner.name not in BUILT_IN


async def _attempt(pickled: bytes) -> Attempt:
    gc.collect()  # or this run would start beside all of the last one's peers
    gc.freeze()  # the modules, which is why the trial is read only now
    trial: Trial = pickle.loads(pickled)
    started = time.monotonic()
    if runs_users_code := _runs_users_code(trial):
        imports.follow()
    for plugin in trial.plugins:
        _load_once(plugin)
    result = trial.perform(Display())
    if runs_users_code:
        result.setdefault("code", []).append(imports.loaded())
    return result, time.monotonic() - started
