"""When a swarm steps, and when it rests.

A listener could average the masks away, if it heard the same record's step often enough. So each
record pays for REST steps and no more. A model's *maturity* is the number that its records have had
on average. Merges average it, steps raise it, and new records lower it again.
"""

from gossip_learning.protocol.per_peer import Floats, greater, lesser, only

# A swarm with fewer records takes no step, since its model would show them.
FEWEST_RECORDS = 10
# Below this maturity a model is not worth asking. New records bring it back no further.
YOUNG = 30.0
# After so many steps it is, however hard its task.
GROWN = 120
REST = 600.0
# Over the last so many, steps shrink. All fade together, so that no record's step stands alone.
FADE = 60.0
# A smaller share of a step is not taken.
FAINTEST = 0.02
# Others' new records, or their lies, keep a peer awake. It takes this many steps at most, until its
# own records change.
MOST_STEPS = 6000
# After the last step that it has heard of, a peer sends its model for so many rounds. Then all have
# it, and the peer is *quiet*: it tells only the model's age.
LINGER = 20
# Swarms that rested apart may have the same age by chance. So a quiet peer still sends its model,
# but only one datagram in so many cycles, on average.
RECHECK = 64


def activity(maturity: Floats) -> Floats:
    """The share of a whole step that is taken."""
    share = lesser((REST - maturity) / FADE, 1.0)
    return share * (share >= FAINTEST)


def renewed(maturity: Floats, share: Floats) -> Floats:
    """After that share of the records has been replaced by new ones."""
    lost: Floats = share * greater(maturity - YOUNG, 0.0)
    return maturity - lost


def disturbed(theirs: Floats, ours: Floats, distance: Floats) -> Floats:
    """An arrival's maturity, less what it takes to mend a `distance` that no step explains.

    Otherwise a resting model could be dragged away, and two that rested apart would only average.
    """
    if not only(is_fading := ours > REST - FADE, ours):
        return theirs
    unexplained = greater(distance - activity(lesser(theirs, ours)) - 2 * FAINTEST, 0.0)
    return renewed(theirs, lesser(unexplained * FADE / REST, 1.0) * is_fading)
