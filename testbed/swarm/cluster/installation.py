"""What must be the same on every machine, since they exchange Python objects."""

from importlib.metadata import version
from typing import NamedTuple

from gossip_learning.testbed.swarm.release import source_digest

INSTALL = "install there what you have here, with the extra: gossip-learning[cluster]"
NO_PACKAGE = "gossip-learning is not installed"


class Installation(NamedTuple):
    source: str
    dask: str
    # This one may differ.
    numpy: str


def installation() -> Installation:
    return Installation(source_digest(), version("distributed"), version("numpy"))


def difference(release: str, found: Installation | str) -> str | None:
    """`found` is the error with which a machine failed to describe itself, if it did."""
    if release != (ours := version("gossip-learning")):
        return f"it has version {release} of gossip-learning, and this machine {ours}; {INSTALL}"
    if isinstance(found, str):
        return f"its gossip-learning is another version, or lacks a library ({found}); {INSTALL}"
    if found.source != source_digest():
        return f"it has another version of gossip-learning, also numbered {ours}; {INSTALL}"
    if found.dask != (dask := version("distributed")):
        return (
            f"it has version {found.dask} of Dask, and this machine {dask}; "
            f"there, pip install distributed=={dask}"
        )
    return None
