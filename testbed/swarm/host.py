"""One machine's part of a swarm, as the coordinator sees it: its workers and their last sample."""

from collections import Counter
from dataclasses import replace
from typing import Any

from gossip_learning.peer.network.udp import now
from gossip_learning.protocol.errors import counted
from gossip_learning.testbed.experiment.population import Sample
from gossip_learning.testbed.swarm import worker
from gossip_learning.testbed.swarm.placement import Placement


class Host:
    """If one of its workers ends, the whole host counts as lost."""

    def __init__(self, placement: Placement) -> None:
        self.machine, self.numbers, self.parts = placement
        self.workers = [self.machine.start(worker.serve_for_parent) for _ in self.parts]
        self.is_lost = False
        # Its traffic so far, without the models. That still counts once the host is lost.
        self.traffic = Sample(0, totals=Counter(peers=len(self.numbers)))

    async def answers(self) -> list[Any]:
        return [await helper.receive() for helper in self.workers]

    async def next_sample(self) -> Sample | None:
        """None when its peers have had their last cycle."""
        parts = await self.answers()
        if parts[0] is None:
            return None
        sample: Sample = parts[0]
        for part in parts[1:]:
            sample.add(part)
        self.traffic = replace(sample, caches=[], estimates=[], own={}, in_degrees=None)
        return sample

    def lose(self, started: float, period: float, cycles: float) -> str:
        """Returns the event. Its cycle is judged by the clock, since the host cannot be asked."""
        ended = min(helper.ended_at or now() for helper in self.workers)
        cycle = max(round(min((ended - started) / period, cycles)), self.traffic.cycle)
        self.stop()
        self.is_lost, self.traffic.totals["online"] = True, 0
        peers = counted(len(self.numbers), "peer")
        return f"lost {self.machine.name} and its {peers} at about cycle {cycle}"

    def stop(self) -> None:
        for helper in self.workers:
            helper.stop()

    def to_json(self) -> dict[str, Any]:
        return {
            "address": self.machine.ip,
            "name": self.machine.name,
            "peers": len(self.numbers),
            "sent": self.traffic.totals["sent"],
            "received": self.traffic.totals["received"],
            "cpu_seconds": round(self.traffic.cpu_seconds, 3),
            "lost": self.is_lost,
        }
