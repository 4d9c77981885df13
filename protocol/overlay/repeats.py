"""A slower peer's model is taken again in each cycle that its sender sits out.

Its records then count about as much as if it had kept pace, at no cost to it. One harder push
would not do: a small swarm undoes that long before the next.
"""

from collections.abc import Iterator, Mapping

from gossip_learning.protocol.model.slice import Slice
from gossip_learning.protocol.wire.address import Address


class Repeats:
    """Only the latest of each slice is kept, so this holds one model and adds one a cycle."""

    def __init__(self) -> None:
        self._kept: dict[int, tuple[Address, Slice, int]] = {}

    def keep(self, source: Address, slices: Mapping[int, Slice], speed: float) -> None:
        """`speed` is how many of the source's periods fit into one of this peer's."""
        if (times := round(1 / speed) - 1) > 0:
            self._kept |= {index: (source, model, times) for index, model in slices.items()}

    def due(self) -> Iterator[tuple[Address, int, Slice]]:
        """This cycle's repeats: the source, the slice's index, and the slice."""
        kept, self._kept = self._kept, {}
        for index, (source, model, times) in kept.items():
            if times > 1:
                self._kept[index] = source, model, times - 1
            yield source, index, model
