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
            module.eval()(x)  # a lazy layer takes its size now
            before = copy.deepcopy(dict(module.named_buffers()))
            module.train()(x)
        changed = [
            k for k, v in module.named_buffers() if k not in before or not v.equal(before[k])
        ]
        changed += [k for k, v in module.named_modules() if "BatchNorm" in type(v).__name__]
        if changed:
            raise BadResultError(
                f"its layer {changed[0].rsplit('.', 1)[0]!r} takes statistics of the records, as "
                "batch normalisation does, and no mask could hide them; use GroupNorm or LayerNorm"
            )
        # A daemon trains on one thread and predicts on others, so each gets a copy.
        self._made, self._copies = module, threading.local()
        return _flat(_trained(module))

    def scores(self, parameters: Floats, x: Floats) -> Floats:
        with torch.no_grad():
            scores: Floats = self._run(parameters, x, training=False)[0].numpy()
        return scores

    def gradient(self, parameters: Floats, x: Floats, residuals: Floats) -> Floats:
        return self._run(parameters, x, training=False)[1](residuals)

    def training_pass(self, parameters: Floats, x: Floats) -> tuple[Floats, Backward]:
        """Dropout is drawn from the parameters, so it differs in each step and a run repeats."""
        with _seeded(zlib.crc32(parameters[:256].tobytes() + parameters[-256:].tobytes())):
            scores, backward = self._run(parameters, x, training=True)
        return scores.detach().numpy(), backward

    def _run(self, parameters: Floats, x: Floats, training: bool) -> tuple[Any, Backward]:
        if not hasattr(own := self._copies, "module"):
            own.module = copy.deepcopy(self._made)
            own.trained, own.flat = _trained(own.module), torch.zeros(len(parameters))
            torch.nn.utils.vector_to_parameters(own.flat, own.trained)  # they become views of it
        own.flat.numpy()[:] = parameters
        scores = own.module.train(training)(torch.tensor(x, dtype=torch.float32))
        scores = scores.reshape(len(x), -1)
        if scores.shape[1] == 2 and self.outputs == 1 and not self.regression:
            scores = scores[:, 1:] - scores[:, :1]

        def backward(residuals: Floats) -> Floats:
            given = torch.tensor(residuals, dtype=torch.float32)
            return _flat(torch.autograd.grad(scores, own.trained, given, materialize_grads=True))

        return scores, backward


def _trained(module: "torch.nn.Module") -> list[Any]:
    return [each for each in module.parameters() if each.requires_grad]


def _flat(tensors: Any) -> Floats:
    return np.concatenate([each.detach().numpy().ravel() for each in tensors])


@contextmanager
def _seeded(seed: int) -> Iterator[None]:
    """The program's own random numbers go on as if nothing had been drawn."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        yield
