"""Each mechanism of the optimiser and the models, and the values that switch it off."""

from math import inf
from typing import NamedTuple


class Mechanism(NamedTuple):
    # The swarms that it can affect have all these traits.
    traits: str
    # By their names within `gossip_learning.protocol`.
    changes: dict[str, object]

    def applies_to(self, traits):
        return set(self.traits.split()) <= traits


def off(traits, module, /, **changes):
    return Mechanism(traits, {f"{module}.{name}": value for name, value in changes.items()})


DESCENT, GATE, HOLDING, TRAINER = (
    f"optimiser.{name}" for name in ("descent", "gate", "holding", "trainer")
)

MECHANISMS = {
    "Masks": off("auto", TRAINER, MASK=0.0),
    "Momentum": off("auto", DESCENT, MOMENTUM=0.0),
    "Looking ahead": off("auto", DESCENT, AHEAD=0.0),
    "Falling steps": off("auto", DESCENT, COOLING=inf),
    "Averaged predictions": off("auto", HOLDING, AVERAGED=0.0),
    "Allowing for lost messages": off("auto hard", HOLDING, LEAST_DELIVERY=1.0),
    "Clipped values": off("auto classes", "task.typical", CLASS_CLIP=1000.0),
    "The gate": off("auto hard", f"{GATE}.Gate", admits=lambda *given: given[-1][0] >= 0),
    "mlp: stronger penalty": off("mlp", "learners.mlp", CLASS_PENALTY=1.0, NUMBER_PENALTY=1.0),
    "mlp: faster output weights": off("mlp", "learners.mlp", OUTPUT_GAIN=1.0),
}
