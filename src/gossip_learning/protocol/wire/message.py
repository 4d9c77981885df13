"""The body of a datagram: a msgpack array, of which readers ignore any further elements."""

import struct
from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import msgpack

from gossip_learning.protocol.address import V4_SIZE, Address, is_possible
from gossip_learning.protocol.errors import DatagramError, Reason
from gossip_learning.protocol.model import Slice
from gossip_learning.protocol.view import Entry
from gossip_learning.protocol.wire.slices import SliceCodec

MAX_STAMP = (1 << 53) - 1
MAX_PARTS = 1024
# What an empty field of bytes may grow by, beyond its contents.
_LENGTH_GROWTH = 1

_V4_ENTRY = struct.Struct(">6sI")
_V6_ENTRY = struct.Struct(">18sI")
# One packer, since each new one allocates a large buffer.
_pack = msgpack.Packer().pack


class Kind(IntEnum):
    MODEL = 0
    MODEL_AND_JOIN = 1
    VIEW = 2


_KINDS = tuple(Kind)
PackedSlice = tuple[int, int, bytes, bytes, bytes]


@dataclass(slots=True)
class Message:
    kind: Kind
    # A random number that a peer draws when it starts, and a count of its messages since.
    sender: int
    serial: int
    # Which of its message's datagrams this is.
    part: int
    stamp: int
    # The address this was sent to, and the one to know the sender by (empty: its source address).
    destination: Address
    advertised: Address
    entries: Sequence[Entry] = ()


def pack(message: Message, slices: Sequence[PackedSlice], room: int, pad_to: int = 0) -> bytes:
    """At most `room` bytes: entries that do not fit are left out, the last ones first."""
    v4 = [peer + age.to_bytes(4) for peer, age in message.entries if len(peer) == V4_SIZE]
    v6 = []
    if len(v4) < len(message.entries):
        v6 = [peer + age.to_bytes(4) for peer, age in message.entries if len(peer) != V4_SIZE]
    fields: list[Any] = [
        int(message.kind),
        message.sender,
        message.serial,
        message.part,
        message.stamp,
        message.destination,
        message.advertised,
        b"".join(v4),
        b"".join(v6),
        slices,
        b"",
    ]
    body = _pack(fields)
    excess = len(body) - room
    if excess > 0:
        while excess > 0 and (v4 or v6):
            excess -= len((v4 if len(v4) > len(v6) else v6).pop())
        fields[7:9] = b"".join(v4), b"".join(v6)
        return _pack(fields)
    if len(body) < pad_to - _LENGTH_GROWTH:
        fields[-1] = bytes(pad_to - _LENGTH_GROWTH - len(body))
        return _pack(fields)
    return body


def unpack(body: bytes, codecs: Sequence[SliceCodec]) -> tuple[Message, list[tuple[int, Slice]]]:
    try:
        fields = msgpack.unpackb(body, use_list=False)
        kind, sender, serial, part, stamp, destination, advertised, v4, v6, slices = fields[:10]
        entries = list(_V4_ENTRY.iter_unpack(v4))
        if v6 != b"":
            entries += _V6_ENTRY.iter_unpack(v6)
    except Exception:  # msgpack documents that it may raise anything on bad input
        raise DatagramError(Reason.MALFORMED) from None
    if not (
        type(kind) is type(sender) is type(serial) is type(part) is type(stamp) is int
        and type(destination) is type(advertised) is bytes
        and 0 <= kind < len(_KINDS)
        and 0 <= part < MAX_PARTS
        and 0 <= stamp <= MAX_STAMP
    ):
        raise DatagramError(Reason.MALFORMED)
    if not is_possible(destination) or (advertised and not is_possible(advertised)):
        raise DatagramError(Reason.BAD_ADDRESS)
    for address, _ in entries:
        if not is_possible(address):
            raise DatagramError(Reason.BAD_ADDRESS)
    message = Message(_KINDS[kind], sender, serial, part, stamp, destination, advertised, entries)
    return message, _unpack_slices(slices, codecs)


def _unpack_slices(slices: Any, codecs: Sequence[SliceCodec]) -> list[tuple[int, Slice]]:
    if type(slices) is not tuple:
        raise DatagramError(Reason.MALFORMED)
    models: dict[int, Slice] = {}
    for fields in slices:
        if type(fields) is not tuple or len(fields) < 5:
            raise DatagramError(Reason.MALFORMED)
        index = fields[0]
        if type(index) is not int or not 0 <= index < len(codecs) or index in models:
            raise DatagramError(Reason.MALFORMED)
        models[index] = codecs[index].unpack(*fields[1:5])
    return list(models.items())
