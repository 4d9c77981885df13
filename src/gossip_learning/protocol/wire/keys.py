"""The swarm's keys, and authenticated encryption under them.

Each sender encrypts with AES-256-GCM under a key of its own, derived from the swarm's key and a
random 128-bit salt, and counts its nonces. So nonces never repeat however many peers share a key.
"""

import base64
import hashlib
from collections.abc import Sequence

from gossip_learning.protocol.errors import DatagramError, InputError, Reason

KEY_SIZE = 32
KEY_ID_SIZE = 4
SALT_SIZE = 16
COUNTER_SIZE = 8
TAG_SIZE = 16
NO_KEY = bytes(KEY_ID_SIZE)


def spell_key(key: bytes) -> str:
    return base64.b64encode(key).decode()


def parse_keys(text: str) -> list[bytes]:
    """One base64 key a line. Blank lines and lines that start with # are skipped."""
    keys = []
    for number, line in enumerate(map(str.strip, text.splitlines()), 1):
        if not line or line.startswith("#"):
            continue
        try:
            keys.append(base64.b64decode(line, validate=True))
        except ValueError:
            keys.append(b"")
        if len(keys[-1]) != KEY_SIZE:
            raise InputError(f"line {number} is not a key; `gossip-peer keygen` prints one")
    if not keys:
        raise InputError("it holds no key; `gossip-peer keygen` prints one")
    return keys


def key_id(key: bytes) -> bytes:
    digest = hashlib.blake2s(key=key, person=b"gl-keyid").digest()[:KEY_ID_SIZE]
    return bytes([digest[0] | 0x80]) + digest[1:]  # never NO_KEY


class Keyring:
    """The first key encrypts and all decrypt. `salt` must be fresh from the operating system."""

    def __init__(self, keys: Sequence[bytes], salt: bytes) -> None:
        # Not before it is needed: the library takes a tenth of a daemon's memory.
        from cryptography.exceptions import InvalidTag
        from cryptography.hazmat.primitives.ciphers.aead import AESGCM

        self._aead, self._forgery = AESGCM, InvalidTag
        self._keys = {key_id(key): key for key in keys}
        self.ids = list(self._keys)
        self._salt = salt
        self._cipher = AESGCM(_derive(keys[0], salt))
        self._counter = 0

    def seal(self, header: bytes, body: bytes) -> bytes:
        """The whole datagram. The header stays readable, but cannot be changed unnoticed."""
        self._counter += 1
        counter = self._counter.to_bytes(COUNTER_SIZE)
        sealed = self._cipher.encrypt(b"\0\0\0\0" + counter, body, header)
        return b"".join((header, self._salt, counter, sealed))

    def open(self, key: bytes, header: bytes, sealed: bytes) -> bytes:
        if key not in self._keys:
            raise DatagramError(Reason.WRONG_KEY)
        start = SALT_SIZE + COUNTER_SIZE
        if len(sealed) < start + TAG_SIZE:
            raise DatagramError(Reason.TRUNCATED)
        cipher = self._aead(_derive(self._keys[key], sealed[:SALT_SIZE]))
        try:
            return cipher.decrypt(b"\0\0\0\0" + sealed[SALT_SIZE:start], sealed[start:], header)
        except self._forgery:
            raise DatagramError(Reason.CORRUPT) from None


def _derive(key: bytes, salt: bytes) -> bytes:
    return hashlib.blake2s(salt, key=key, person=b"gl-sendr").digest()
