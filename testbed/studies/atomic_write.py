"""Writes a file so that a reader, or a crash of the writer, finds it whole or as it was."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TextIO


@contextmanager
def replacing(path: Path, mode: int = 0o666) -> Iterator[TextIO]:
    draft = path.with_name(path.name + ".part")
    draft.unlink(missing_ok=True)  # one that a crash left would keep its mode
    draft.touch(mode)
    with draft.open("w", encoding="utf-8") as file:
        yield file
    draft.replace(path)


def write_atomically(path: Path, text: str, mode: int = 0o666) -> None:
    with replacing(path, mode) as file:
        file.write(text)
