"""The outside of a datagram: magic, version, the swarm's id, a key id, then the body.

With a key the body is sealed. Without one it is followed by a CRC-32, since UDP's checksum is weak
and optional, and one flipped exponent would spread to every model.
"""

import zlib
from contextlib import suppress

from gossip_learning.protocol.errors import DatagramError, Reason
from gossip_learning.protocol.wire.keys import NO_KEY, SEALING_SIZE, Keyring

MAGIC = b"GL"
VERSION = 2
HEADER_SIZE = 15
CHECKSUM_SIZE = 4
MIN_SIZE = HEADER_SIZE + CHECKSUM_SIZE


class Framer:
    def __init__(self, swarm_id: bytes, max_datagram: int, keyring: Keyring | None) -> None:
        self._prefix = MAGIC + bytes([VERSION]) + swarm_id
        self._max_datagram = max_datagram
        self.use_keys(keyring)

    def use_keys(self, keyring: Keyring | None) -> None:
        self.keyring = keyring
        self._header = self._prefix + (keyring.ids[0] if keyring else NO_KEY)
        self.overhead = HEADER_SIZE + (SEALING_SIZE if keyring else CHECKSUM_SIZE)

    def wrap(self, body: bytes) -> bytes:
        if self.keyring:
            return self.keyring.seal(self._header, body)
        framed = self._header + body
        return framed + zlib.crc32(framed).to_bytes(CHECKSUM_SIZE)

    def unwrap(self, datagram: bytes) -> bytes:
        if datagram.startswith(self._header) and MIN_SIZE <= len(datagram) <= self._max_datagram:
            return self._open(self._header, datagram)
        try:
            self._check_unusual(datagram)
            return self._open(datagram[:HEADER_SIZE], datagram)
        except DatagramError as error:
            reason = Reason.CORRUPT if self._is_damaged(datagram) else error.reason
            raise DatagramError(reason) from None

    def _open(self, header: bytes, datagram: bytes) -> bytes:
        """Check and decrypt the datagram, as if it began with `header`."""
        if self.keyring:
            return self.keyring.open(header, datagram[HEADER_SIZE:])
        if not _has_checksum(header, datagram):
            raise DatagramError(Reason.CORRUPT)
        return datagram[HEADER_SIZE:-CHECKSUM_SIZE]

    def _is_damaged(self, datagram: bytes) -> bool:
        """Whether it was damaged on its way. Its header might then wrongly suggest another task."""
        header = datagram[:HEADER_SIZE]
        if not MIN_SIZE <= len(datagram) <= self._max_datagram:
            return False
        if header.startswith(MAGIC + bytes([VERSION])) and header.endswith(NO_KEY):
            return not _has_checksum(header, datagram)
        with suppress(DatagramError):
            self._open(self._header, datagram)
            return True
        return False

    def _check_unusual(self, datagram: bytes) -> None:
        """Passes only a datagram that may be sealed with another key of the ring."""
        if not datagram.startswith(MAGIC):
            raise DatagramError(Reason.JUNK)
        if len(datagram) < MIN_SIZE:
            raise DatagramError(Reason.TRUNCATED)
        if (version := datagram[len(MAGIC)]) != VERSION:
            raise DatagramError(Reason.NEWER_VERSION if version > VERSION else Reason.OLDER_VERSION)
        if not datagram.startswith(self._prefix):
            has_task = datagram.startswith(self._prefix[:-4])
            raise DatagramError(Reason.WRONG_MODEL if has_task else Reason.WRONG_TASK)
        if len(datagram) > self._max_datagram:
            raise DatagramError(Reason.OVERSIZED)
        if not self.keyring:
            raise DatagramError(Reason.WRONG_KEY)


def _has_checksum(header: bytes, datagram: bytes) -> bool:
    checksum = zlib.crc32(datagram[HEADER_SIZE:-CHECKSUM_SIZE], zlib.crc32(header))
    return datagram.endswith(checksum.to_bytes(CHECKSUM_SIZE))
