from torch import nn

from gossip_learning.peer.pytorch import TorchModel


class ConvNet(TorchModel):
    name = "convnet"

    def module(self):
        return nn.Sequential(
            nn.Unflatten(1, (1, 8, 8)),  # the 64 columns are a picture
            nn.Conv2d(1, 16, 3, padding=1),
            nn.ReLU(),
            nn.MaxPool2d(2),
            nn.Conv2d(16, 32, 3, padding=1),
            nn.ReLU(),
            nn.Flatten(),
            nn.Dropout(0.2),
            nn.Linear(32 * 4 * 4, self.outputs),
        )
