"""The randomness behind `--epsilon`: unpredictable, yet always the same for the same record.

It is drawn from a secret that the operating system supplied for the folder's first record. So
teaching a record again, even after forgetting it, gives an observer no second sample to average.
"""

import hmac
import random

from gossip_learning.protocol.model.slice import Example

SECRET_SIZE = 32


class RepeatableNoise(random.Random):
    """HMAC-SHA-256 in counter mode, keyed by the secret and the record."""

    def __init__(self, secret: bytes, example: Example) -> None:
        super().__init__()
        self._key = hmac.digest(secret, b"noise" + example.content(), "sha256")
        self._counter = 0

    def getrandbits(self, k: int) -> int:
        self._counter += 1
        return (
            int.from_bytes(hmac.digest(self._key, self._counter.to_bytes(8), "sha256")) >> 256 - k
        )

    def random(self) -> float:
        return self.getrandbits(53) / (1 << 53)
