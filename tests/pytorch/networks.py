"""Ordinary networks for the digits, as a plug-in."""

import torch
from torch import nn

from gossip_learning.peer.pytorch import TorchModel


class Deep(TorchModel):
    def module(self):
        sizes = [self.columns, 48, 48, 48, 48]
        layers = [each for size in sizes for each in (nn.Linear(size, 48), nn.ReLU())]
        return nn.Sequential(*layers, nn.Linear(48, self.outputs))


class Normalised(TorchModel):
    def module(self):
        first = nn.Linear(self.columns, 64), nn.LayerNorm(64), nn.GELU(), nn.Dropout(0.2)
        return nn.Sequential(*first, nn.Linear(64, self.outputs))


class RowByRow(nn.Module):
    def __init__(self, read, outputs):
        super().__init__()
        self.embed, self.places = nn.Linear(8, 16), nn.Parameter(torch.randn(8, 16) / 2)
        self.read, self.last = read, nn.Linear(16, outputs)

    def forward(self, x):
        found = self.read(self.embed(x.view(-1, 8, 8)) + self.places)
        return self.last(found[0][:, -1] if isinstance(found, tuple) else found.mean(1))


class Recurrent(TorchModel):
    def module(self):
        return RowByRow(nn.GRU(16, 16, batch_first=True), self.outputs)


class Transformer(TorchModel):
    def module(self):
        return RowByRow(nn.TransformerEncoderLayer(16, 2, 32, batch_first=True), self.outputs)
