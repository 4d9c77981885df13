"""What `--hosts` says before it has a cluster. tests/deploy/test_hosts.py has real hosts."""

import sys

import pytest

from gossip_learning.protocol.errors import InputError
from gossip_learning.testbed.console import Display
from gossip_learning.testbed.experiment.options.commands import ClusterChoice
from gossip_learning.testbed.swarm.cluster import ssh


async def launch(*words):
    async with ssh.launched(ClusterChoice(("pi1",)), lambda host, command: words, Display()):
        pass


@pytest.mark.parametrize(
    ("words", "problem"),
    [
        (["no-such-command"], "needs the command ssh"),
        (["sh", "-c", "echo Denied. >&2; exit 255"], r"pi1: no SSH \(Denied\)"),
        (["sh", "-c", "echo No module named x >&2; exit 1"], r"a library \(No module named x\)"),
        (["sleep", "1000"], "pi1: it gave no answer"),
    ],
)
async def test_a_session_that_fails_is_explained(monkeypatch, words, problem):
    if "sleep" in words:
        monkeypatch.setattr(ssh, "ANSWER_TIMEOUT", 0.1)
    with pytest.raises(InputError, match=problem):
        await launch(*words)


async def test_windows_is_told_what_to_do_instead(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(sys, "platform", "win32")
        with pytest.raises(InputError, match=r"from Windows; run the command on one of the hosts"):
            await launch("false")
