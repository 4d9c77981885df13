"""The swarm's keys, and authenticated encryption under them.

A body travels in a NaCl secret box, which is fast also on processors without AES instructions. Its
nonce is the sender's random 128-bit salt and a count, so it never repeats among a key's holders.
"""

import base64
import hashlib
from collections.abc import Sequence
from functools import cache

from nacl.bindings import crypto_secretbox_easy, crypto_secretbox_open_easy
from nacl.exceptions import CryptoError

from gossip_learning.protocol.errors import DatagramError, InputError, Reason

KEY_SIZE = 32
KEY_ID_SIZE = 4
SALT_SIZE = 16
COUNTER_SIZE = 8
NONCE_SIZE = SALT_SIZE + COUNTER_SIZE
TAG_SIZE = 16
SEALING_SIZE = NONCE_SIZE + TAG_SIZE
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
        self._keys = {key_id(key): key for key in keys}
        self.ids = list(self._keys)
        self._salt = salt
        self._counter = 0
        self._key_for = cache(self._derive)

    def seal(self, header: bytes, body: bytes) -> bytes:
        """The whole datagram. `header` ends with a key id."""
        self._counter += 1
        nonce = self._salt + self._counter.to_bytes(COUNTER_SIZE)
        return header + nonce + crypto_secretbox_easy(body, nonce, self._key_for(header))

    def open(self, header: bytes, sealed: bytes) -> bytes:
        key = self._key_for(header)
        if len(sealed) < SEALING_SIZE:
            raise DatagramError(Reason.TRUNCATED)
        try:
            return crypto_secretbox_open_easy(sealed[NONCE_SIZE:], sealed[:NONCE_SIZE], key)
        except CryptoError:
            raise DatagramError(Reason.CORRUPT) from None

    def _derive(self, header: bytes) -> bytes:
        """The key depends on the header, so a box cannot be passed off as another task's."""
        key = self._keys.get(header[-KEY_ID_SIZE:])
        if key is None:
            raise DatagramError(Reason.WRONG_KEY)
        return hashlib.blake2s(header, key=key, person=b"gl-frame").digest()
