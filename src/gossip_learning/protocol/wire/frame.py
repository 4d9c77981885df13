"""The outside of a datagram: magic, version, the task's fingerprint, a key id, then the body.

With a key the body is sealed. Without one it is followed by a CRC-32, since UDP's checksum is weak
and optional, and one flipped exponent would spread to every model.
"""

import zlib

from gossip_learning.protocol.errors import DatagramError, Reason
from gossip_learning.protocol.wire.keys import COUNTER_SIZE, NO_KEY, SALT_SIZE, TAG_SIZE, Keyring

MAGIC = b"GL"
VERSION = 1
PREFIX_SIZE = 11
HEADER_SIZE = 15
CHECKSUM_SIZE = 4


class Framer:
    def __init__(self, fingerprint: bytes, max_datagram: int, keyring: Keyring | None) -> None:
        self._prefix = MAGIC + bytes([VERSION]) + fingerprint
        self._max_datagram = max_datagram
        self.keyring = keyring

    @property
    def overhead(self) -> int:
        sealing = SALT_SIZE + COUNTER_SIZE + TAG_SIZE if self.keyring else CHECKSUM_SIZE
        return HEADER_SIZE + sealing

    def wrap(self, body: bytes) -> bytes:
        if self.keyring:
            header = self._prefix + self.keyring.ids[0]
            return header + self.keyring.seal(header, body)
        framed = self._prefix + NO_KEY + body
        return framed + zlib.crc32(framed).to_bytes(CHECKSUM_SIZE)

    def unwrap(self, datagram: bytes) -> bytes:
        if not (
            datagram.startswith(self._prefix)
            and HEADER_SIZE + CHECKSUM_SIZE <= len(datagram) <= self._max_datagram
        ):
            raise DatagramError(self._diagnose(datagram))
        key = datagram[PREFIX_SIZE:HEADER_SIZE]
        if self.keyring:
            return self.keyring.open(key, datagram[:HEADER_SIZE], datagram[HEADER_SIZE:])
        if key != NO_KEY:
            raise DatagramError(Reason.WRONG_KEY)
        if zlib.crc32(datagram[:-CHECKSUM_SIZE]).to_bytes(4) != datagram[-CHECKSUM_SIZE:]:
            raise DatagramError(Reason.CORRUPT)
        return datagram[HEADER_SIZE:-CHECKSUM_SIZE]

    def _diagnose(self, datagram: bytes) -> Reason:
        if not datagram.startswith(MAGIC):
            return Reason.JUNK
        if len(datagram) < HEADER_SIZE + CHECKSUM_SIZE:
            return Reason.TRUNCATED
        version = datagram[len(MAGIC)]
        if version != VERSION:
            return Reason.NEWER_VERSION if version > VERSION else Reason.JUNK
        return Reason.OVERSIZED if datagram.startswith(self._prefix) else Reason.WRONG_TASK
