"""Tells whether two installations are the same program."""

import functools
import hashlib
from importlib.metadata import version
from pathlib import Path

import gossip_learning


@functools.cache
def source_digest() -> str:
    """Of the release and its source, which in a checkout changes between releases."""
    total = hashlib.sha256(version("gossip-learning").encode())
    for folder in sorted(Path(gossip_learning.__file__).parent.iterdir()):
        for path in sorted(folder.rglob("*.py")):
            total.update(path.read_bytes())
    return total.hexdigest()
