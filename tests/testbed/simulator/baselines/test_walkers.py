import numpy as np

from gossip_learning.testbed.experiment.settings import Experiment
from gossip_learning.testbed.simulator.engines import simulate
from support.tasks import dataset_of, errors, make_task


def test_bagging_beats_one_model_and_wb2_catches_up_with_wb1():
    points = np.random.default_rng(0).normal(size=(300, 2)).tolist()
    records = [{"features": x, "label": "large" if x[0] > x[1] else "small"} for x in points]
    dataset = dataset_of(make_task(learner={"name": "pegasos"}), records)
    sequential, wb1, wb2 = (
        errors(simulate(dataset, Experiment(10), baseline=name))
        for name in ("sequential", "wb1", "wb2")
    )
    assert wb1[1] < wb2[1]
    assert wb1[10] == wb2[10] < sequential[10] < sequential[1]
