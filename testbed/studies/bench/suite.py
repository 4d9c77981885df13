"""The measurements of `gossip-testbed bench`, in order."""

import sys
from collections.abc import Iterator

from gossip_learning.testbed.data.dataset import load
from gossip_learning.testbed.data.options import DataOptions
from gossip_learning.testbed.experiment.options import cluster
from gossip_learning.testbed.studies.bench import Figure, daemons, gossip


def measure_all(options: DataOptions, scale: bool, million: bool, quick: bool) -> Iterator[Figure]:
    dataset = load(options)
    yield from gossip.gossip_costs(dataset, scale, million, cycles=5 if quick else 20)
    if cluster.is_installed() and sys.platform != "win32":
        yield from gossip.cluster_costs(dataset, cycles=5 if quick else 50)
    yield from daemons.prediction_rates(dataset, seconds=0.3 if quick else 5.0)
    # Any longer, and their swarm would come to rest.
    yield daemons.busy(dataset, seconds=0.5 if quick else 8.0)
    yield daemons.waits_beside_text(*((0.5, 0.2) if quick else (30.0, 1.0)))
    yield from daemons.idle(dataset, seconds=1.0 if quick else 20.0)
