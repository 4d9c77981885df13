"""The wrapping of a datagram on its way to and from the fault proxy."""

from typing import NamedTuple

from gossip_learning.protocol.errors import DatagramError, Reason
from gossip_learning.protocol.wire.address import V4_SIZE, V6_SIZE, Address, is_possible

MAGIC = b"GP"
MAX_SIZE = len(MAGIC) + 2 + 2 * V6_SIZE


class Envelope(NamedTuple):
    destination: Address
    # Empty on the way in: the proxy fills in the source address that it sees.
    origin: Address
    datagram: bytes


def wrap(destination: Address, origin: Address, datagram: bytes) -> bytes:
    return b"".join((MAGIC, bytes((len(destination), len(origin))), destination, origin, datagram))


def unwrap(data: bytes) -> Envelope:
    if not data.startswith(MAGIC) or len(data) < 4 or data[3] not in (0, V4_SIZE, V6_SIZE):
        raise DatagramError(Reason.JUNK)
    middle, end = 4 + data[2], 4 + data[2] + data[3]
    if len(data) < end:
        raise DatagramError(Reason.TRUNCATED)
    destination, origin = data[4:middle], data[middle:end]
    if not is_possible(destination) or (origin and not is_possible(origin)):
        raise DatagramError(Reason.BAD_ADDRESS)
    return Envelope(destination, origin, data[end:])
