"""Datagrams built by hand, as docs/wire-format.md describes them."""

import struct
import zlib

import msgpack
import numpy as np

from support.tasks import at, make_task


def slice_of(age=5, weights=(1, 2, 3, 0, 0, 0), mass=1, maturity=5, loss=0.1, index=0, step=1e-3):
    """A position of two weights and a bias, and then their velocity."""
    codes = np.rint(np.divide(weights, 1e-3)).astype("<i2").tobytes()
    return [
        index,
        age,
        struct.pack("<2f", step, step) + codes,
        b"",
        struct.pack("<3f", mass, maturity, loss),
    ]


def fields(**changes):
    usual = {"kind": 0, "sender": 7 << 40, "serial": 1, "part": 0, "stamp": 0, "to": at(0)}
    usual |= {"advertised": b"", "v4": at(9) + struct.pack(">I", 40), "v6": b""}
    usual |= {"slices": [slice_of()], "padding": b"", "census": b"", "wanted": [], "error": b""}
    return list((usual | {"period": 0, "quiet": 0} | changes).values())


def frame(body, task=None, version=2, key_id=bytes(4)):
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
        ("oversized", frame(fields(padding=bytes(1200)))),
        ("newer_version", frame(fields(), version=3)),
        ("older_version", frame(fields(), version=1)),
        ("malformed", frame(fields()[:-1])),
        ("malformed", frame([*fields(), 0])),
        ("malformed", frame(fields(wanted=[0, 2]))),
        ("malformed", frame(fields(period=-1))),
        ("malformed", frame(fields(period="fast"))),
        ("malformed", frame(fields(quiet=-1))),
        ("malformed", frame(fields(quiet=1 << 63))),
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
        ("malformed", frame(fields(slices=[[*slice_of(), b""]]))),
        ("malformed", frame(fields(slices=[[*slice_of()[:4], b""]]))),
        ("bad_weights", frame(fields(slices=[slice_of(step=np.nan)]))),
        ("bad_weights", frame(fields(slices=[slice_of(step=np.inf)]))),
        ("bad_weights", frame(fields(slices=[slice_of(mass=0)]))),
        ("bad_weights", frame(fields(slices=[slice_of(maturity=-1)]))),
        ("bad_weights", frame(fields(slices=[slice_of(loss=np.nan)]))),
        ("bad_age", frame(fields(slices=[slice_of(age=-1)]))),
        ("bad_age", frame(fields(slices=[slice_of(age=1 << 60)]))),
        ("bad_age", frame(fields(slices=[slice_of(age=1.5)]))),
        ("bad_address", frame(fields(v4=b"\x7f\0\0\1\0\0" + bytes(4)))),
        ("bad_address", frame(fields(v4=b"\xff\xff\xff\xff\1\1" + bytes(4)))),
        ("bad_address", frame(fields(v6=bytes(16) + b"\1\1" + bytes(4)))),
        ("bad_address", frame(fields(advertised=b"\xe0\0\0\1\1\1"))),
    ]
