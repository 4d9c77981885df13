"""Reads the task, key and token files."""

import os
from pathlib import Path

from gossip_learning.protocol.errors import InputError, within
from gossip_learning.protocol.task.compiled import CompiledTask
from gossip_learning.protocol.task.schema import Task
from gossip_learning.protocol.wire.keys import SALT_SIZE, Keyring, parse_keys
from gossip_learning.readers.decoding import read_text

MIN_TOKEN_LENGTH = 8


def read_task(path: Path, to_learn: bool = True) -> CompiledTask:
    """One that is not there `to_learn` may lack its units."""
    with within(f"task file {path}"):
        compiled = CompiledTask(Task.from_toml(_unicode_text(path)))
        return compiled.checked() if to_learn else compiled


def read_keys(path: Path) -> list[bytes]:
    with within(f"key file{_named(path)}"):
        return parse_keys(_unicode_text(path))


def new_keyring(keys: list[bytes]) -> Keyring:
    return Keyring(keys, os.urandom(SALT_SIZE))


def read_token(path: Path) -> str:
    with within(f"token file{_named(path)}"):
        token = _unicode_text(path).strip()
        if len(token) < MIN_TOKEN_LENGTH or not all("!" <= letter <= "~" for letter in token):
            raise InputError(
                f"a token is one word of at least {MIN_TOKEN_LENGTH} ASCII characters; "
                "`gossip-peer keygen` prints one"
            )
    return token


def _unicode_text(path: Path) -> str:
    """These files have no --encoding, and a guess could give peers different tasks."""
    text, guesses = read_text(path)
    if guesses:
        raise InputError("save it as UTF-8")
    return text


def _named(path: Path) -> str:
    """A secret that was given in place of its file's name must not be echoed."""
    return "" if str(path).endswith("=") else f" {path}"
