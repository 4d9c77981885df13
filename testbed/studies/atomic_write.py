"""Writes a file so that a reader, or a crash of the writer, finds it whole or as it was."""

from pathlib import Path


def write_atomically(path: Path, text: str, mode: int = 0o666) -> None:
    draft = path.with_name(path.name + ".part")
    draft.unlink(missing_ok=True)  # one that a crash left would keep its mode
    draft.touch(mode)
    draft.write_text(text, encoding="utf-8")
    draft.replace(path)
