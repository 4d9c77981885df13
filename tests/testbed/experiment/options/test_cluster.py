import shlex
import string

import pytest
from hypothesis import given
from hypothesis import strategies as st

from gossip_learning import testbed
from gossip_learning.testbed.experiment.options import commands
from gossip_learning.testbed.experiment.options.commands import host_names
from gossip_learning.testbed.swarm.cluster.ssh import over_ssh


@pytest.mark.parametrize(
    ("name", "destination"),
    [
        ("pi1", "pi1"),
        ("first.last@pi-2.local", "first.last@pi-2.local"),
        ("me@10.0.0.7:2222", "-p 2222 me@10.0.0.7"),
        ("fd77::1", "fd77::1"),
        ("[fd77::1]:2222", "-p 2222 fd77::1"),
        ("me@[fd77::1]", "me@fd77::1"),
    ],
)
def test_a_host_is_written_as_for_ssh_or_with_a_port(name, destination):
    assert host_names([f"a, {name}", "b"]) == ("a", name, "b")
    *port, host = destination.split()
    words = [word for word in over_ssh(name, "true") if not word.startswith("-o")]
    assert words == ["ssh", *port, "--", host, "true"]


@given(st.text(string.printable + "é", max_size=8) | st.text("a1-@:[].$ ", max_size=8))
def test_a_name_that_passes_is_neither_an_option_nor_shell_code(text):
    try:
        names = host_names([text])
    except testbed.InputError:
        return
    for part in (part for name in names for part in name.split("@")):
        bare = part.replace("[", "", 1).replace("]", "", 1) if part.startswith("[") else part
        assert shlex.quote(bare) == bare
        assert not set(bare) & set("%=/")
        assert not bare.startswith("-")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        *(({"hosts": name}, "--hosts takes names") for name in ("-oX=y", "a;b", "$(a)", "a,,b")),
        ({"hosts": "a:70000"}, "--hosts takes names"),
        ({"hosts": ["a", "a"]}, "names a twice"),
        ({"hosts": "a", "cluster": "127.0.0.1:1"}, "give one of them"),
        ({"remote_python": "python3"}, "goes with --hosts"),
    ],
)
def test_a_mistake_is_refused_before_the_data_is_read(options, message):
    for command in (testbed.run, testbed.study):
        with pytest.raises(testbed.InputError, match=message):
            command("no such file", **options)


def test_what_cannot_go_with_hosts(monkeypatch):
    with pytest.raises(testbed.InputError, match="simulate takes no --hosts"):
        testbed.simulate("no such file", hosts="a")
    with pytest.raises(testbed.InputError, match="cannot be varied"):
        testbed.study("no such file", vary=["hosts=a,b"])
    monkeypatch.setattr(commands, "find_spec", lambda _: None)
    with pytest.raises(testbed.InputError, match=r"gossip-learning\[cluster\]"):
        testbed.run("no such file", hosts="a")
