"""What faulty members send."""

import numpy as np
import pytest

from gossip_learning.testbed.experiment.settings import Experiment, Faulty
from gossip_learning.testbed.simulator.arrays.simulation import ArraySimulation
from support.tasks import crowd


@pytest.mark.parametrize(("kind", "spread"), [("colluding", 0), ("disguised", 1)])
def test_plotters_agree_on_a_shift_and_in_disguise_differ_as_honest_peers_do(kind, spread):
    simulation = ArraySimulation(
        crowd(400), Experiment(None, faulty=Faulty(0.5, kind), faulty_from=12)
    )
    simulation.run_until(12)
    population = simulation.population
    population.after_cycle(12)
    sent = population.speaker.outgoing(0, np.arange(400), False)[0].weights
    honest, faulty = sent[~population.faulty], sent[population.faulty]
    mean, deviation = honest.mean(axis=0), honest.std(axis=0)
    assert (faulty.mean(axis=0) - mean) / deviation == pytest.approx(-1.5 * np.sign(mean), abs=0.3)
    assert faulty.std(axis=0) / deviation == pytest.approx(spread, abs=0.2)
