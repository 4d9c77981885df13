"""Each mechanism of the learners, and the values that switch it off."""

from math import inf
from typing import NamedTuple

from gossip_learning.protocol.learners.auto.rule import Auto


class Mechanism(NamedTuple):
    # The swarms that it can affect have all these traits.
    traits: str
    # By their names within `gossip_learning.protocol`.
    changes: dict[str, object]

    def applies_to(self, traits):
        return set(self.traits.split()) <= traits


def off(traits, module, /, **changes):
    return Mechanism(traits, {f"{module}.{name}": value for name, value in changes.items()})


def unscreened(models, received, *_):
    return received.age > 0, received, models._last.weighted(models._weighting)


AUTO, DESCENT, WEIGHTING, GATE, DISTANCE, NUMBER, HIDDEN, SCALING = (
    f"learners.auto.{name}"
    for name in (
        "rule",
        "descent",
        "weighting",
        "gate",
        "distance",
        "regression",
        "hidden_units",
        "scaling",
    )
)
# A unit in which every distance is nothing.
HUGE = 1e9

MECHANISMS = {
    "Clipped values": off("auto classes", AUTO, CLASS_CLIP=10.0),
    "Wild first values left out": off("auto hard", SCALING, WILD=1e30),
    "Pooled variances": off("auto numbers", NUMBER, POOLED_WITHIN=0.0),
    "Converted weights": off("auto numbers", NUMBER, rescaled=lambda weights, *_: weights),
    "Bounded conversion": off("auto numbers", NUMBER, MAX_RESCALED=inf),
    "Growth of large weights": off("auto numbers", NUMBER, MAX_GROWTH=1.0),
    "Taming": off("auto numbers", NUMBER, WILD_ERROR=inf),
    "Momentum": off("auto", DESCENT, MOMENTUM_LAG=HUGE),
    "Critical damping": off("auto", DESCENT, CRITICAL_DAMPING=0.0),
    "Looking back": off("auto classes", DESCENT, LOOK_BACK=0.0),
    "Falling steps": off("auto", DESCENT, STEP_POWER=0.0),
    "Limited steps": off("auto", DESCENT, MAX_CLASS_CORRECTION=inf, MAX_REGRESSION_CORRECTION=inf),
    "Shorter kept steps": off("auto hard", DESCENT, KEPT_STEP=1.0),
    "Long sparse steps": off("sparse", DESCENT, SPARSE_STEP=0.03),
    "Weaker sparse penalty": off("sparse", DESCENT, SPARSE_PENALTY=1.0),
    "Weaker penalty for numbers": off("auto numbers", DESCENT, REGRESSION_PENALTY=1.0),
    "Young penalty": off("auto", DESCENT, YOUNG_PENALTY=0.0),
    "Shorter noisy steps": off("noisy", DESCENT, NOISY_STEP=1.0),
    "Penalty on a noisy bias": off("noisy classes", DESCENT, NOISY_BIAS_PENALTY=0.0),
    "Prior for noisy numbers": off("noisy numbers", NUMBER, PRIOR_SPREAD=inf),
    "Running average": off("auto", AUTO, AVERAGE_SPEED=inf),
    "Favouring the received model": off("auto", WEIGHTING, RECEIVED_WEIGHT=1.0),
    "Merging by maturity": off("auto", WEIGHTING, MATURITY_POWER=0),
    "Push-sum weights": off("auto", WEIGHTING, PUSH_SUM_POWER=0.0),
    "Discounting first models": off("auto", WEIGHTING, NEWBORN=0),
    "Few steps in a row": off("auto hard", WEIGHTING, NEARLY_ALL_POWER=0),
    "Skipping recent peers": off(
        "auto", f"{AUTO}.Auto", traits=Auto.traits._replace(skips_recent=False)
    ),
    "Newcomers' requests": off("auto", f"{AUTO}.Auto", traits=Auto.traits._replace(first_models=0)),
    "The gate": off("auto", f"{GATE}.GatedModels", screen=unscreened),
    "… its velocity": off("auto hard", DISTANCE, VELOCITY_UNIT=HUGE),
    "… its direction": off("auto hard", DISTANCE, DIRECTION_UNIT=HUGE),
    "… its allowance for short weights": off("auto hard", DISTANCE, MIN_DIRECTIONS=0, SHORT=1e-6),
    "… its allowance for rich peers": off("auto hard", GATE, MAX_WIDENING=1.0),
    "… its bounds on maturity": off("auto hard", WEIGHTING, MAX_LEAP=HUGE, OLDEST_AT_START=HUGE),
    "mlp: cooling": off("mlp classes", HIDDEN, COOLING=inf),
    "mlp: longer steps for inputs": off("mlp", HIDDEN, INPUT_GAIN=1.0),
    "mlp: stronger penalty": off("mlp", HIDDEN, CLASS_PENALTY=1.0, NUMBER_PENALTY=1.0),
    "mlp: penalty for noise": off("mlp numbers", HIDDEN, NOISE_PENALTY=0.0),
    "mlp: anchor": off("mlp", HIDDEN, ANCHOR=0.0),
}
