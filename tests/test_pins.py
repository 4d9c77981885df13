"""constraints.txt, which fixes the versions that `make` and the image install."""

import re
from importlib.metadata import requires

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from support.processes import ROOT


def needed_by(name, extras):
    """The names of all packages that installing this one brings."""
    for each in map(Requirement, requires(name) or []):
        if not each.marker or any(each.marker.evaluate({"extra": e}) for e in ("", *extras)):
            yield canonicalize_name(each.name)
            yield from needed_by(each.name, each.extras)


def test_every_package_that_is_installed_is_pinned_to_a_plain_version():
    lines = (ROOT / "constraints.txt").read_text().splitlines()
    pins = [re.fullmatch(r"([\w.-]+)==[\w.]+", line) for line in lines if line[0] != "#"]
    assert all(pins)
    needed = set(needed_by("gossip-learning", ["cluster", "dev"])) - {"gossip-learning"}
    assert {canonicalize_name(pin[1]) for pin in pins} >= needed
