"""`TorchModel`, with the real PyTorch. `make test-torch` installs that and runs these."""

import sys

import numpy as np
import pytest

from gossip_learning.peer import InputError, check_learner
from gossip_learning.protocol import learners
from gossip_learning.protocol.task.compiled import CompiledTask
from gossip_learning.testbed.data.dataset import Dataset
from gossip_learning.testbed.experiment.settings import Experiment
from gossip_learning.testbed.simulator.nodes import NodeSimulation
from support.manual import APART, Block, blocks, follow
from support.processes import ROOT, run, testbed_json
from support.tasks import make_task, people

pytestmark = [pytest.mark.torch, pytest.mark.usefixtures("own_registry")]

X = np.random.default_rng(0).normal(size=(50, 2)).astype(np.float32)
DIGITS = ["digits", "--peers=20", "--cycles=200"]
CONVNET = [f"--plugin={ROOT / 'examples/convnet.py'}", "--learner=convnet"]


@pytest.fixture
def torch():
    return pytest.importorskip("torch", reason="run these with `make test-torch`")


def task_of(module):
    from gossip_learning.peer.pytorch import TorchModel

    kind = type("Mine", (TorchModel,), {"module": module, "__module__": __name__})
    return make_task(learner={"name": learners.register(kind)})


def around(torch, layer):
    nn = torch.nn
    return task_of(
        lambda self: nn.Sequential(nn.LazyLinear(8), layer(), nn.Linear(8, self.outputs))
    )


def test_only_its_users_import_pytorch(torch):
    code = "import sys, gossip_learning.testbed.trial; from gossip_learning.peer import *\n"
    assert run(sys.executable, "-c", code + "print('torch' in sys.modules)") == "False\n"


def test_each_module_starts_the_same_and_the_programs_random_numbers_go_on(torch):
    task, firsts = around(torch, torch.nn.Tanh), []
    for seed in (1, 2):
        before = torch.manual_seed(seed).get_state()
        firsts.append(CompiledTask(task).layout.first)
        assert torch.get_rng_state().equal(before)
    np.testing.assert_equal(*firsts)


def test_dropout_acts_only_in_training_where_scores_and_gradient_share_it(torch):
    compiled = CompiledTask(around(torch, torch.nn.Dropout))
    model, first = compiled.learner, compiled.layout.first
    np.testing.assert_equal(model.scores(first, X), model.scores(first, X))
    scores, backward = model.training_pass(first, X)
    assert not np.allclose(scores, model.scores(first, X))
    # The scores are linear in the last layer, so its gradient gives their sum back.
    assert backward(np.ones((50, 1)))[-9:] @ first[-9:] == pytest.approx(scores.sum(), abs=1e-3)
    assert not np.allclose(scores, model.training_pass(first + np.float32(1e-6), X)[0], atol=1e-3)


def test_a_seeded_run_with_dropout_repeats(torch):
    def positions():
        dataset = Dataset(around(torch, torch.nn.Dropout), [people(4, n) for n in range(4)], [])
        (simulation := NodeSimulation(dataset, Experiment(10))).run_until(10)
        return simulation.population.trainers.holding.position

    first, second = positions(), positions()
    np.testing.assert_equal(first, second)
    assert first.std(axis=0).all()


@pytest.mark.parametrize("keeps_statistics", [True, False])
def test_batch_normalisation_is_refused_with_what_to_use(torch, keeps_statistics):
    task = around(torch, lambda: torch.nn.BatchNorm1d(8, track_running_stats=keeps_statistics))
    with pytest.raises(InputError, match=r"'1.*' changes in training.*GroupNorm or LayerNorm"):
        CompiledTask(task).checked()


def test_a_layer_that_was_put_in_evaluation_mode_stays_there(torch):
    compiled = CompiledTask(around(torch, lambda: torch.nn.BatchNorm1d(8).eval()))
    model, first = compiled.learner, compiled.layout.first
    np.testing.assert_equal(model.training_pass(first, X)[0], model.scores(first, X))


def test_modules_whose_frozen_layers_differ_have_other_codes(torch):
    def code(seed):
        frozen = torch.nn.Linear(8, 8).requires_grad_(False)
        frozen.weight.normal_(generator=torch.Generator().manual_seed(seed))
        frozen.bias.zero_()
        return CompiledTask(around(torch, lambda: frozen)).code

    assert code(1) == code(1) != code(2)


def test_constant_buffers_frozen_and_unused_layers_and_two_logits_work(torch):
    class Net(torch.nn.Module):
        def __init__(self, columns, outputs):
            super().__init__()
            self.register_buffer("shift", torch.randn(8))
            self.frozen = torch.nn.Linear(columns, 8).requires_grad_(False)
            self.unused, self.last = torch.nn.Linear(1, 1), torch.nn.Linear(8, max(outputs, 2))

        def forward(self, x):
            return self.last(torch.relu(self.frozen(x) + self.shift))

    task = task_of(lambda self: Net(self.columns, self.outputs))
    layouts = [CompiledTask(task).layout for _ in range(2)]
    assert layouts[0].weights == 2 + 18
    np.testing.assert_equal(*(each.rule.scores(each.first, X) for each in layouts))
    assert check_learner("mine") is None


def test_the_check_finds_a_gradient_that_is_cut_off(torch):
    class Cut(torch.nn.Module):
        def forward(self, x):
            return x + x.detach()

    around(torch, Cut)
    with pytest.raises(InputError, match="finite differences"):
        check_learner("mine")


@pytest.mark.timeout(600)
def test_the_guide_can_be_followed(torch, tmp_path):
    steps = [each for each in blocks("models.md") if each.language == "sh"]
    steps = [each for each in steps if "docker" not in each.text and "pip" not in each.text]
    follow([Block("sh", "ip link set lo up\n"), *steps], tmp_path, APART)


@pytest.mark.slow
@pytest.mark.timeout(600)
@pytest.mark.parametrize("command", ["simulate", "run"])
@pytest.mark.parametrize(
    ("options", "margin"),
    [("--deal=even", 0.02), ("--deal=dirichlet:0.3", 0.03), ("--deal=even --drop=0.5", 0.03)],
)
def test_the_convnet_comes_near_itself_trained_centrally(torch, command, options, margin):
    result = testbed_json(command, *DIGITS, *CONVNET, *options.split())
    print(command, options, result["curve"][-1]["error"], result["central_error"])
    assert result["curve"][-1]["error"] <= result["central_error"] + margin < 0.08


@pytest.mark.slow
@pytest.mark.parametrize("peers", [4, 20])
@pytest.mark.parametrize("name", ["deep", "normalised", "recurrent", "transformer"])
def test_the_default_step_suits_ordinary_networks(torch, name, peers):
    options = [f"--plugin={ROOT / 'tests/pytorch/networks.py'}", f"--learner={name}", "--deal=even"]
    result = testbed_json("simulate", "digits", f"--peers={peers}", "--cycles=300", *options)
    print(name, peers, result["curve"][-1]["error"], result["central_error"])
    assert result["curve"][-1]["error"] <= result["central_error"] + 0.05 < 0.15
