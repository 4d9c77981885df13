import os

import pytest

from gossip_learning.protocol.errors import InputError
from gossip_learning.testbed.studies.bench.floors import serve_constant
from gossip_learning.testbed.swarm.helper_process import HelperProcess, Pipes
from support.processes import eventually


async def test_the_other_end_may_die_in_the_middle_of_a_message():
    (incoming, theirs), (unread, outgoing) = os.pipe(), os.pipe()
    with os.fdopen(outgoing, "wb", buffering=0) as pipe:
        link = Pipes(os.fdopen(incoming, "rb"), pipe)
        os.write(theirs, (100).to_bytes(8) + b"half")
        os.close(theirs)
        os.close(unread)
        link.send("to nobody")
        with pytest.raises(InputError, match="ended early"):
            await link.receive()


async def test_a_stopped_helper_is_reported_and_its_pipes_closed():
    helper = HelperProcess(serve_constant)
    await helper.receive()
    helper.stop()
    with pytest.raises(InputError, match="ended early"):
        await helper.receive()
    await eventually(lambda: helper._incoming.closed and helper._outgoing.closed)
