import multiprocessing
import threading

import pytest

from gossip_learning.protocol.errors import InputError
from gossip_learning.testbed.bench.floors import serve_constant
from gossip_learning.testbed.system.helper_process import HelperProcess, Link
from support.processes import eventually


async def test_the_other_end_may_die_in_the_middle_of_a_send():
    ours, theirs = multiprocessing.Pipe()
    threads = set(threading.enumerate())
    link = Link(ours)
    [reader] = set(threading.enumerate()) - threads

    class Fatal:
        def __reduce__(self):
            """Runs inside `send`, and lets the reader see the end of the pipe first."""
            theirs.close()
            reader.join()
            return int, ()

    link.send(Fatal())
    with pytest.raises(EOFError):
        await link.receive()


async def test_a_stopped_helper_is_reported_and_its_pipe_closed():
    helper = HelperProcess(serve_constant)
    await helper.receive()
    helper.stop()
    with pytest.raises(InputError, match="ended early"):
        await helper.receive()
    await eventually(lambda: helper._connection.closed)
