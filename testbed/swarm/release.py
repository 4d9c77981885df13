"""Tells whether two installations are the same program."""

import functools
import hashlib
from importlib.metadata import version
from pathlib import Path

import gossip_learning.testbed


@functools.cache
def source_digest() -> str:
    """Of the release and its source, which in a checkout changes between releases."""
    total = hashlib.sha256(version("gossip-learning").encode())
    root = Path(gossip_learning.testbed.__file__).parents[1]
    for folder in ("peer", "protocol", "readers", "testbed"):
        for path in sorted((root / folder).rglob("*.py")):
            total.update(path.read_bytes())
    return total.hexdigest()
