"""Datagrams built by hand, as docs/wire-format.md describes them."""

import struct
import zlib

import msgpack
import numpy as np

from support.tasks import at, make_task


def slice_of(age=5, weights=(1, 2, 3, 0, 0, 0), scale=(9, 9), center=(170, 70), index=0):
    scaling = np.array([*scale, *center], "<f4").tobytes()
    return [index, age, np.array(weights, "<f2").tobytes(), b"", scaling]


def fields(**changes):
    usual = {"kind": 0, "sender": 7 << 40, "serial": 1, "part": 0, "stamp": 0, "to": at(0)}
    usual |= {"advertised": b"", "v4": at(9) + struct.pack(">I", 40), "v6": b""}
    return list((usual | {"slices": [slice_of()]} | changes).values())


def frame(body, task=None, version=1, key_id=bytes(4)):
    body = body if isinstance(body, bytes) else msgpack.packb(body)
    framed = b"GL" + bytes([version]) + (task or make_task()).fingerprint() + key_id + body
    return framed + struct.pack(">I", zlib.crc32(framed))


def bad_datagrams():
    """Pairs of a reason and a datagram that a peer without a key must drop for that reason."""
    good = frame(fields())
    return [
        ("junk", b"hello"),
        ("truncated", good[:12]),
        ("corrupt", good[:-9]),
        ("corrupt", good[:40] + bytes([good[40] ^ 1]) + good[41:]),
        ("oversized", frame([*fields(), bytes(1200)])),
        ("newer_version", frame(fields(), version=2)),
        ("wrong_task", frame(fields(), make_task(name="other"))),
        ("wrong_key", frame(fields(), key_id=b"\x80abc")),
        ("malformed", frame(b"\xc1")),
        ("malformed", frame(b"\xdd\xff\xff\xff\xff")),
        ("malformed", frame(b"\x91" * 1100)),
        ("malformed", frame(fields(kind=9))),
        ("malformed", frame(fields(part=1 << 40))),
        ("malformed", frame(fields(stamp=1 << 60))),
        ("malformed", frame(fields(v4=b"odd"))),
        ("malformed", frame(fields(slices=[slice_of(index=1)]))),
        ("malformed", frame(fields(slices=[slice_of(), slice_of()]))),
        ("malformed", frame(fields(slices=[slice_of(weights=[1, 2])]))),
        ("bad_weights", frame(fields(slices=[slice_of(weights=[np.nan] * 6)]))),
        ("bad_weights", frame(fields(slices=[slice_of(weights=[np.inf] * 6)]))),
        ("bad_weights", frame(fields(slices=[slice_of(scale=[np.nan, 1])]))),
        ("bad_age", frame(fields(slices=[slice_of(age=-1)]))),
        ("bad_age", frame(fields(slices=[slice_of(age=1 << 60)]))),
        ("bad_age", frame(fields(slices=[slice_of(age=1.5)]))),
        ("bad_address", frame(fields(v4=b"\x7f\0\0\1\0\0" + bytes(4)))),
        ("bad_address", frame(fields(v4=b"\xff\xff\xff\xff\1\1" + bytes(4)))),
        ("bad_address", frame(fields(v6=bytes(16) + b"\1\1" + bytes(4)))),
        ("bad_address", frame(fields(advertised=b"\xe0\0\0\1\1\1"))),
    ]
