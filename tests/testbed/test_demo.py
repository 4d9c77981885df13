import os
import shlex
import signal

import pytest

from support.processes import http


@pytest.mark.system
@pytest.mark.slow
def test_the_demo_stays_up_for_its_curl_line_until_ctrl_c(processes):
    demo = processes.start("gossip-testbed", "demo", "--stay", start_new_session=True)
    _, _, url, _, body = shlex.split(demo.expect(r"(curl .*)\n", timeout=150)[1])
    assert (
        http(url, body.encode())[1]["predictions"][0]["label"]
        == demo.expect(r"diagnosis is (\w+)")[1]
    )
    state = http(demo.expect(r"Dashboard: (\S+)")[1] + "/api/state")[1]
    assert state["curve"][-1]["error"] < state["baseline_error"] + 0.05
    os.killpg(demo.pid, signal.SIGINT)
    assert demo.wait(20) == 0
    assert "Traceback" not in demo.log
