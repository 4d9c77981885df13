"""The measurements of `gossip-testbed bench`, in order."""

import sys
from collections.abc import Iterator
from pathlib import Path

from gossip_learning.peer.plugins import load_plugin
from gossip_learning.testbed.data.dataset import load
from gossip_learning.testbed.data.options import DataOptions
from gossip_learning.testbed.experiment.options.commands import has_cluster_extra
from gossip_learning.testbed.studies.bench import Figure, daemons, gossip

NETWORK = Path(__file__).with_name("network.py")


def measure_all(options: DataOptions, scale: bool, million: bool, quick: bool) -> Iterator[Figure]:
    dataset = load(options)
    yield from gossip.gossip_costs(dataset, scale, million, cycles=5 if quick else 20)
    if has_cluster_extra() and sys.platform != "win32":
        yield from gossip.cluster_costs(dataset, cycles=5 if quick else 50)
    yield from daemons.prediction_rates(dataset, seconds=0.3 if quick else 5.0)
    # Any longer, and their swarm would come to rest.
    yield from daemons.busy(dataset, seconds=0.5 if quick else 8.0, until_quiet=not quick)
    seconds, period = (0.5, 0.2) if quick else (30.0, 1.0)
    yield daemons.waits_beside_text(seconds, period)
    [name] = load_plugin(NETWORK)
    digits = load(DataOptions("digits", peers=2, records_per_peer=512), {"learner": {"name": name}})
    yield from gossip.cost_of_a_network(digits, rounds=2 if quick else 50)
    yield daemons.waits("network", digits, seconds, period, f"--plugin={NETWORK}")
    yield from daemons.idle(dataset, seconds=1.0 if quick else 20.0)
