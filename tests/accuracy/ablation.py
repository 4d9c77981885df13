"""Takes each mechanism of `auto` and `mlp` out in turn, and prints the cost.

Words on the command line choose mechanisms by name. A cell says how much worse a group of swarms
gets: the mean rise in RMSE or log loss, in thousandths of the trivial model's. `swarms.py` lists
the swarms. They run with one seed, so a figure below about 10 may be luck.
"""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import multiprocessing
import sys
from contextlib import ExitStack
from unittest.mock import patch

import numpy as np

from accuracy.mechanisms import MECHANISMS
from accuracy.swarms import GROUPS, swarms
from gossip_learning.protocol.learning.predictor import Predictor
from gossip_learning.testbed.experiment.evaluation import Evaluator
from gossip_learning.testbed.simulator.arrays.simulation import ArraySimulation

SAMPLED_PEERS = 25
# So that one swarm that diverges does not decide a mean.
MAX_LOSS = 2.0
# One wave of messages a cycle, which takes half the time.
QUICKER = {
    "testbed.simulator.arrays.network.STEPS_PER_CYCLE": 1,
    "testbed.simulator.arrays.simulation.STEPS_PER_CYCLE": 1,
}
SWARMS = []


def loss(number, changes):
    """The RMSE or log loss over the trivial one: the mean of the end and 70 cycles before."""
    swarm, losses = SWARMS[number], []
    dataset, experiment, baseline = swarm.dataset, swarm.experiment, swarm.dataset.baseline
    with ExitStack() as stack, np.errstate(all="ignore"):
        for name, value in MECHANISMS[changes].changes.items() if changes else ():
            stack.enter_context(patch(f"gossip_learning.protocol.{name}", value))
        for name, value in QUICKER.items():
            stack.enter_context(patch(f"gossip_learning.{name}", value))
        simulation = ArraySimulation(dataset, experiment)
        compiled = simulation.population.compiled
        evaluator = Evaluator(compiled, dataset.test)
        for cycle in range(1, experiment.cycles + 1):
            simulation.run_until(cycle)
            if experiment.cycles - cycle in (70, 0):
                caches = simulation.sample(cycle).caches[:SAMPLED_PEERS]
                models = [[Predictor(compiled.layout, cache).freshest] for cache in caches]
                point = evaluator.judge(models, experiment.is_flipped(cycle))
                losses.append(point["log_loss"] or point["error"])
            simulation.population.after_cycle(cycle)
    trivial = swarm.trivial or baseline.trivial_log_loss or baseline.trivial_error
    return np.fmin(np.divide(losses, trivial), MAX_LOSS).mean()


def row(*cells):
    print("|", " | ".join(cells), "|", flush=True)


def main(words):
    SWARMS.extend(swarms())
    chosen = [name for name in MECHANISMS if not words or any(word in name for word in words)]
    numbers = range(len(SWARMS))
    groups = np.array([swarm.group for swarm in SWARMS])
    row("Without", *GROUPS, "The swarm that loses most")
    row(*["---"] * (len(GROUPS) + 2))
    with multiprocessing.get_context("fork").Pool() as pool:
        whole = np.array(pool.starmap(loss, [(number, None) for number in numbers], 1))
        for name in chosen:
            touched = [n for n in numbers if MECHANISMS[name].applies_to(SWARMS[n].traits)]
            costs = np.full(len(SWARMS), np.nan)
            costs[touched] = pool.starmap(loss, [(n, name) for n in touched], 1) - whole[touched]
            parts = [costs[(groups == group) & ~np.isnan(costs)] * 1000 for group in GROUPS]
            worst = np.nanargmax(costs)
            cells = [str(round(part.mean())) if len(part) else "" for part in parts]
            row(name, *cells, f"{SWARMS[worst].name}: {round(costs[worst] * 1000)}")


if __name__ == "__main__":
    main(sys.argv[1:])
