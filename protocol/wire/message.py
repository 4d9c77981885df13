"""The body of a datagram: a msgpack array, in which every field is always present."""

import math
import re
import struct
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import repeat
from typing import Any, Final, TypeAlias, cast

import msgpack
import numpy as np

from gossip_learning.protocol.errors import DatagramError, Reason
from gossip_learning.protocol.model.slice import MAX_AGE, MAX_SQUARED_NORM, Slice
from gossip_learning.protocol.per_peer import Flags, Floats, Integers
from gossip_learning.protocol.wire.address import POSSIBLE_V4, POSSIBLE_V6, Address, is_possible

# Index and age, then bytes: the weights, which of them are not zero, and the optimiser's numbers.
PackedSlice: TypeAlias = tuple[int, int, bytes, bytes, bytes]
# The kinds of message. The last is a reply, which has slices too if they were wanted.
MODEL, MODEL_AND_JOIN, VIEW = range(3)
MAX_STAMP = (1 << 53) - 1
MAX_PARTS = 1024
FEW_ENTRIES = 4
NONE_WANTED = range(0)
NO_ESTIMATES = (b"", b"")
_SERIAL: Final = 2
# The most that the length in front of a field of bytes grows by, when the field is filled.
_LENGTH_GROWTH = 1

_V4_ENTRY, _V6_ENTRY = struct.Struct(">6sI"), struct.Struct(">18sI")
_V4_ENTRIES, _V6_ENTRIES = (
    re.compile(b"(?:%s....)*" % address, re.DOTALL) for address in (POSSIBLE_V4, POSSIBLE_V6)
)
# One packer, since each new one allocates a large buffer.
_pack = msgpack.Packer().pack

# An address, and how many milliseconds ago that peer was last known to be alive.
Entry: TypeAlias = tuple[Address, int]
# The same as it travels, with the age in four big-endian bytes.
PackedEntry: TypeAlias = bytes
# The first seven fields of a `Message`.
Head: TypeAlias = tuple[int, int, int, int, int, Address, Address]


class SliceCodec:
    """Packs one slice of a model into bytes, and checks what comes back.

    The shape of a slice's weights does not travel: it follows from the task.

    The optimiser's slices have further fields, which travel as float32.
    """

    def __init__(self, shape: tuple[int, ...], wire_type: str, sparse: bool) -> None:
        self._shape, self._count = shape, math.prod(shape)
        self._type = np.dtype(wire_type)
        self._sparse = sparse
        # Integer weights come after one float32 step for each row of their first axis.
        self._integer = self._type.kind == "i"
        self._steps_size = 4 * shape[0] if self._integer else 0
        self._steps_shape = shape[:1] + (1,) * (len(shape) - 1)
        self._within_a_row = tuple(range(1 - len(shape), 0))
        self._limit = float((np.iinfo if self._integer else np.finfo)(self._type).max)
        self._packed_size = self._steps_size + self._count * self._type.itemsize
        self._bitmap_size = (self._count + 7) // 8
        self.largest = self._packed_size

    def pack(self, index: int, model: Slice) -> PackedSlice:
        return self._joined(index, *self._encoded(model))

    def pack_each(self, index: int, models: Slice) -> list[PackedSlice]:
        return [*map(self._joined, repeat(index), *self._encoded(models))]

    def unpack(self, age: Any, packed: Any, bitmap: Any, own: Any) -> Slice:
        if type(age) is not int or not 0 <= age <= MAX_AGE:
            raise DatagramError(Reason.BAD_AGE)
        if not type(packed) is type(bitmap) is type(own) is bytes:
            raise DatagramError(Reason.MALFORMED)
        if bitmap:
            packed = self._with_zeros(packed, bitmap)
        if len(packed) != self._packed_size:
            raise DatagramError(Reason.MALFORMED)
        codes: Floats = np.ndarray(self._shape, self._type, packed, self._steps_size)
        weights = codes.astype(np.float32, copy=False)
        if self._integer:
            weights *= bounded(np.ndarray(self._steps_shape, "<f4", packed), MAX_SQUARED_NORM)
        return Slice(cast(Integers, age), bounded(weights, MAX_SQUARED_NORM))

    def rounded(self, weights: Floats) -> Floats:
        """The weights as they would arrive."""
        codes, steps = self._coded(weights)
        return codes * steps if self._integer else codes

    def sizes(self, rounded: Floats) -> Integers:
        """How many bytes each peer's weights take."""
        if not self._sparse:
            return np.full(len(rounded), self.largest)
        used = (rounded != 0).reshape(-1, self._count).sum(axis=1, dtype=np.int32)
        saved = (self._count - used) * self._type.itemsize - self._bitmap_size
        return np.where(self._is_worth_a_bitmap(used), self.largest - saved, self.largest)

    def _encoded(self, model: Slice) -> list[Any]:
        """The arithmetic of packing, which works for many peers too: the parts for `_joined`."""
        codes, steps = self._coded(model.weights)
        return [model.age, codes.astype(self._type, copy=False), steps, *model.fields()[2:]]

    def _joined(self, index: int, age: int, codes: Any, steps: Any, *own: Any) -> PackedSlice:
        bitmap = b""
        if self._sparse and self._is_worth_a_bitmap(np.count_nonzero(codes)):
            used = codes.astype(bool)
            codes, bitmap = codes[used], np.packbits(used).tobytes()
        weights = steps.tobytes() + codes.tobytes() if self._integer else codes.tobytes()
        return index, int(age), weights, bitmap, struct.pack(f"<{len(own)}f", *own)

    def _coded(self, weights: Floats) -> tuple[Floats, Floats]:
        """The weights in the wire's precision, and for integers, the steps that they count."""
        if not self._integer:
            return weights.clip(-self._limit, self._limit).astype(self._type), weights
        largest = np.maximum.reduce(abs(weights), self._within_a_row, keepdims=True, initial=1e-28)
        steps = (largest / self._highest_code(largest)).astype("<f4", copy=False)
        codes = weights / steps
        return np.rint(codes, out=codes), steps

    def _highest_code(self, largest: Floats) -> Floats | float:
        return self._limit

    def _is_worth_a_bitmap(self, used: Integers | np.intp) -> Flags | np.bool_:
        return (self._count - used) * self._type.itemsize > self._count // 8 + 2

    def _with_zeros(self, packed: bytes, bitmap: bytes) -> bytes:
        codes = np.zeros(self._count, self._type)
        used = np.unpackbits(np.frombuffer(bitmap, np.uint8), count=self._count).view(bool)
        size = self._steps_size + np.count_nonzero(used) * self._type.itemsize
        if len(bitmap) != self._bitmap_size or len(packed) != size:
            raise DatagramError(Reason.MALFORMED)
        codes[used] = np.frombuffer(packed, self._type, -1, self._steps_size)
        return packed[: self._steps_size] + codes.tobytes()


def bounded(numbers: Floats, limit: float) -> Floats:
    if not np.vdot(numbers, numbers) < limit:  # so that NaN fails too
        raise DatagramError(Reason.BAD_WEIGHTS)
    return numbers


@dataclass(slots=True)
class Message:
    kind: int
    # A random number that a peer draws when it starts, and a count of its messages since.
    sender: int
    serial: int
    # Which of its message's datagrams this is.
    part: int
    stamp: int
    # The address this was sent to, and the one to know the sender by (empty: its source address).
    destination: Address
    advertised: Address
    # These are iterators, and can be read only once.
    v4_entries: Iterable[Entry]
    v6_entries: Iterable[Entry]
    slices: dict[int, Slice]
    # The census and the error report. Each is still packed, or empty.
    estimates: tuple[bytes, bytes]
    # The slices that the reply should have. Their indices wrap around.
    wanted: range
    # The sender's period in milliseconds. It is zero in all but a message's first part.
    period: int
    # The age of the sender's model, where that is not sent because the swarm is quiet. Else zero.
    quiet: int


def pack(
    head: Head,
    entries: Sequence[PackedEntry],
    slices: Sequence[PackedSlice],
    room: int,
    pad_to: int = 0,
    census: bytes = b"",
    wanted: range = NONE_WANTED,
    error_report: bytes = b"",
    period: int = 0,
    quiet: int = 0,
) -> bytes:
    """Entries that do not fit into `room` bytes are left out, the last ones first.

    If the census leaves room for hardly any entries, the messages take turns. Those with an odd
    serial drop the census. The even ones keep it, and drop the error report if it does not fit.
    """
    last = [census, (wanted.start, len(wanted)) if wanted else (), error_report, period, quiet]
    is_odd = head[_SERIAL] % 2
    fewest = min(FEW_ENTRIES * is_odd, len(entries)) if census else 0
    for count in range(len(entries), fewest - 1, -1):
        fields = *head, *_by_family(entries[:count]), slices
        if len(body := _pack((*fields, b"", *last))) <= room:
            break
    else:
        if not (census or error_report):
            return body
        if census and (is_odd or not error_report):
            census = b""
        else:
            error_report = b""
        return pack(
            head, entries, slices, room, pad_to, census, wanted, error_report, period, quiet
        )
    if len(body) < pad_to - _LENGTH_GROWTH:
        return _pack((*fields, bytes(pad_to - _LENGTH_GROWTH - len(body)), *last))
    return body


def _by_family(entries: Sequence[PackedEntry]) -> tuple[bytes, bytes]:
    v4, v6 = b"".join(entries), b""
    if len(v4) != _V4_ENTRY.size * len(entries):
        v4 = b"".join(entry for entry in entries if len(entry) == _V4_ENTRY.size)
        v6 = b"".join(entry for entry in entries if len(entry) == _V6_ENTRY.size)
    return v4, v6


def unpack(body: bytes, codecs: Sequence[SliceCodec]) -> Message:
    try:
        fields = msgpack.unpackb(body, use_list=False)
        head: Head = fields[:7]
        kind, sender, serial, part, stamp, destination, advertised = head
        v4, v6, slices, _, census, wanted, report, period, quiet = fields[7:]
        v4_entries = _V4_ENTRY.iter_unpack(v4)
        v6_entries = _V6_ENTRY.iter_unpack(v6) if v6 != b"" else ()
    except Exception:  # msgpack documents that it may raise anything on bad input
        raise DatagramError(Reason.MALFORMED) from None
    if not (
        {*map(type, (kind, sender, serial, part, stamp, period, quiet))} == {int}
        and type(destination) is type(advertised) is type(census) is type(report) is bytes
        and type(slices) is tuple
        and MODEL <= kind <= VIEW
        and 0 <= part < MAX_PARTS
        and 0 <= stamp <= MAX_STAMP
        and 0 <= quiet <= MAX_STAMP
        and period >= 0
    ):
        raise DatagramError(Reason.MALFORMED)
    if not (
        is_possible(destination)
        and (not advertised or is_possible(advertised))
        and _V4_ENTRIES.fullmatch(v4)
        and (not v6 or _V6_ENTRIES.fullmatch(v6))
    ):
        raise DatagramError(Reason.BAD_ADDRESS)
    models, wanted = _unpack_slices(slices, codecs), _unpack_wanted(wanted, len(codecs))
    return Message(*head, v4_entries, v6_entries, models, (census, report), wanted, period, quiet)


def _unpack_wanted(field: Any, slices: int) -> range:
    match field:
        case ():
            return NONE_WANTED
        case (int(first), int(count)) if 0 <= first < slices and 0 < count <= slices:
            return range(first, first + count)
    raise DatagramError(Reason.MALFORMED)


def _unpack_slices(slices: tuple[Any, ...], codecs: Sequence[SliceCodec]) -> dict[int, Slice]:
    models: dict[int, Slice] = {}
    for fields in slices:
        if type(fields) is not tuple or len(fields) != 5:
            raise DatagramError(Reason.MALFORMED)
        index = fields[0]
        if type(index) is not int or not 0 <= index < len(codecs) or index in models:
            raise DatagramError(Reason.MALFORMED)
        models[index] = codecs[index].unpack(*fields[1:])
    return models
