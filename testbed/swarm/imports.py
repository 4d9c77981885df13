"""Tells which code a process has run, and later whether that code is still the same.

Only running a learner shows all that it imports, since a method may import anything at any time.
"""

import functools
import hashlib
import importlib
import socket
import sys
import sysconfig
from collections.abc import Sequence
from importlib.machinery import PathFinder
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import gossip_learning.testbed

_STANDARD_LIBRARY = sysconfig.get_path("stdlib")


class File(NamedTuple):
    # The name that imports it, if one does.
    module: str
    digest: str
    # Whether it ran after `follow`. The others are this program's own libraries.
    is_followed: bool


class Code(NamedTuple):
    host: str
    # By path.
    files: dict[str, File]


# Each file's digest when it ran, since a user may edit it while the process goes on.
_followed: dict[str, str] = {}


@functools.cache
def follow() -> None:
    """Call this before a user's code runs. It also sees files that are loaded by their path."""

    def note(event: str, given: tuple[Any, ...]) -> None:
        if event == "exec" and (path := given[0].co_filename) not in _followed:
            _followed[path] = _digest(path)

    sys.addaudithook(note)


def loaded() -> Code:
    """All but Python's own modules and this program's."""
    specs = (getattr(module, "__spec__", None) for module in [*sys.modules.values()])
    names = dict.fromkeys(_followed, "")
    names |= {spec.origin: spec.name for spec in specs if spec and spec.has_location}
    files = {path: _as_it_ran(path, name) for path, name in sorted(names.items())}
    return Code(socket.gethostname(), {path: file for path, file in files.items() if file})


def as_found_here(codes: Sequence[Code]) -> list[Code]:
    """Each with the digests of the files that this machine would run now. Nothing is imported."""
    importlib.invalidate_caches()

    @functools.cache
    def now(path: str, file: File) -> File:
        return file._replace(digest=_digest(_find(file.module) or path))

    host = socket.gethostname()
    return [Code(host, {path: now(path, f) for path, f in code.files.items()}) for code in codes]


def differing_packages(theirs: Code, ours: Code) -> list[str]:
    """Not those with compiled parts, which differ from one kind of machine to the next."""
    differing, compiled = set(), set()
    for path, file in theirs.files.items():
        package = file.module.split(".")[0] or path
        if not path.endswith(".py"):
            compiled.add(package)
        elif file.is_followed and ours.files[path].digest not in (file.digest, ""):
            differing.add(package)
    return sorted(differing - compiled)


@functools.cache
def _as_it_ran(path: str, name: str) -> File | None:
    is_standard = path.startswith(_STANDARD_LIBRARY) and "-packages" not in path
    if is_standard or name.split(".")[0] == "gossip_learning":
        return None
    digest = _followed.get(path) or _digest(path)
    return File(name if _find(name) == path else "", digest, path in _followed) if digest else None


def _digest(path: str) -> str:
    """Empty if there is no such file. A module in a zip archive has that of the archive."""
    try:
        with next(filter(Path.is_file, (Path(path), *Path(path).parents))).open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()[:16]
    except (OSError, StopIteration):
        return ""


def _find(name: str) -> str | None:
    """`importlib.util.find_spec` would import the parents, and trust what is imported already."""
    top, *parts = name.split(".")
    finders = (finder for finder in sys.meta_path if top and hasattr(finder, "find_spec"))
    spec = next(filter(None, (finder.find_spec(top, None) for finder in finders)), None)
    for part in parts:
        spec = spec and PathFinder.find_spec(part, spec.submodule_search_locations or [])
    return spec.origin if spec else None


@functools.cache
def source_digest() -> str:
    """Tells whether two installations are the same program.

    Of the release and its source, which in a checkout changes between releases.
    """
    total = hashlib.sha256(version("gossip-learning").encode())
    root = Path(gossip_learning.testbed.__file__).parents[1]
    for folder in ("peer", "protocol", "readers", "testbed"):
        for path in sorted((root / folder).rglob("*.py")):
            total.update(path.read_bytes())
    return total.hexdigest()
