"""A `Model` that is a PyTorch module. Only a plug-in imports this, and so PyTorch."""

import copy
import threading
import zlib
from abc import abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch

from gossip_learning.protocol.learners.failures import BadResultError
from gossip_learning.protocol.learners.interface import Backward, Model
from gossip_learning.protocol.per_peer import Floats


class TorchModel(Model):
    """The parameters are those of the module that require a gradient. The others stay as made."""

    @abstractmethod
    def module(self) -> "torch.nn.Module":
        """It turns (records, `self.columns`) into scores by (record, `self.outputs`)."""

    def initial(self, rng: np.random.Generator) -> Floats:
        with _seeded(int(rng.integers(1 << 32))), torch.no_grad():
            module, x = self.module().float().cpu(), torch.randn(2, self.columns)
            module(x)  # a lazy layer takes its size now
            before = copy.deepcopy(dict(module.named_buffers()))
            module(x)
        stateful = [k for k, v in module.named_buffers() if not v.equal(before[k])]
        if stateful := stateful + [k for k, v in module.named_modules() if _uses_the_batch(v)]:
            raise BadResultError(
                f"{stateful[0]!r} changes in training or mixes records, as batch normalisation "
                "does; use GroupNorm or LayerNorm, or call eval() on a pretrained layer"
            )
        # A daemon trains on one thread and predicts on others, so each gets a copy.
        self._made, self._copies = module, threading.local()
        return _flat(_trained(module))

    def scores(self, parameters: Floats, x: Floats) -> Floats:
        return self._run(parameters, x, training=False, learns=False)[0]

    def gradient(self, parameters: Floats, x: Floats, residuals: Floats) -> Floats:
        return self._run(parameters, x, training=False)[1](residuals)

    def training_pass(self, parameters: Floats, x: Floats) -> tuple[Floats, Backward]:
        """Dropout is drawn from the parameters, so it differs in each step and a run repeats."""
        with _seeded(zlib.crc32(parameters[:256].tobytes() + parameters[-256:].tobytes())):
            return self._run(parameters, x, training=True)

    def _run(
        self, parameters: Floats, x: Floats, training: bool, learns: bool = True
    ) -> tuple[Floats, Backward]:
        if not hasattr(own := self._copies, "module"):
            own.module = copy.deepcopy(self._made)
            own.switched = [each for each in own.module.modules() if each.training]
            own.trained, own.flat = _trained(own.module), torch.zeros(len(parameters))
            torch.nn.utils.vector_to_parameters(own.flat, own.trained)  # they become views of it
        own.flat.numpy()[:] = parameters
        for each in own.switched:
            each.training = training
        with torch.set_grad_enabled(learns):
            scores = own.module(torch.tensor(x, dtype=torch.float32))
        scores = scores.flatten(1) if scores.ndim > 1 else scores.reshape(len(x), -1)
        if scores.shape[1] == 2 and self.outputs == 1 and not self.regression:
            scores = scores[:, 1:] - scores[:, :1]

        def backward(residuals: Floats) -> Floats:
            given = torch.tensor(residuals, dtype=torch.float32)
            return _flat(torch.autograd.grad(scores, own.trained, given, materialize_grads=True))

        return scores.detach().numpy(), backward


def _uses_the_batch(layer: Any) -> bool:
    is_one = isinstance(layer, torch.nn.modules.batchnorm._BatchNorm)
    return is_one and bool(layer.training or layer.running_mean is None)


def _trained(module: "torch.nn.Module") -> list[Any]:
    return [each for each in module.parameters() if each.requires_grad]


def _flat(tensors: Any) -> Floats:
    return np.concatenate([each.detach().to_dense().numpy().ravel() for each in tensors])


@contextmanager
def _seeded(seed: int) -> Iterator[None]:
    """The program's own random numbers go on as if nothing had been drawn."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        yield
