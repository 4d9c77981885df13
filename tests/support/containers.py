"""The project's images, and the swarms that run in them."""

import os
import socket
from contextlib import suppress
from http.client import HTTPException

from gossip_learning.testbed import demo
from gossip_learning.testbed.data.dataset import load
from support.processes import http

NAME = f"gossiptest{os.getpid()}"
IMAGE = f"gossip-learning:{NAME}"


def free_port():
    with socket.socket() as sock:
        sock.bind(("127.0.0.1", 0))
        return sock.getsockname()[1]


def demo_baseline():
    return load(demo.DATA).baseline_error


def converged(dashboard, peers, headers=None):
    """The dashboard's state, if that many peers answer, and are within 0.03 of the baseline."""
    with suppress(OSError, HTTPException):
        state = http(f"{dashboard}/api/state", headers=headers)[1]
        last = state["curve"][-1] if state["curve"] else {}
        ready = sum(bool(peer.get("model_age")) for peer in state["peers"])
        if ready == last.get("sampled") == peers:
            return state if last["error"] <= state["baseline_error"] + 0.03 else None
    return None
