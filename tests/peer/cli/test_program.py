"""What all commands of both programs do with their arguments."""

import os
import re
import sys

import pytest

from gossip_learning.peer.cli.app import app as of_peer
from gossip_learning.peer.cli.program import execute
from gossip_learning.testbed.cli.app import app as of_testbed
from support.processes import run

COMMANDS = [(app, name) for app in (of_peer, of_testbed) for name in app if name[0] != "-"]
each_command = pytest.mark.parametrize(
    ("app", "name"), COMMANDS, ids=[f"{app.name[0]} {name}" for app, name in COMMANDS]
)


@pytest.fixture
def failure(monkeypatch, capsys):
    """The status and the line with which a command ends."""
    monkeypatch.setattr("gc.freeze", lambda: None)

    def call(app, *words):
        monkeypatch.setattr(sys, "argv", ["program", *words])
        with pytest.raises(SystemExit) as end:
            execute(app)
        [line] = capsys.readouterr().err.splitlines()
        return end.value.code, line.removeprefix("error: ")

    return call


def given(app, *words):
    return app.parse_args(words)[1].arguments


@each_command
def test_an_option_that_holds_one_value_is_refused_a_second(app, name, failure):
    options = app[name].assemble_argument_collection().filter_by(show=True)
    flags = [each for each in options if each.name[0] == "-" and each.resolved_hint is not bool]
    for flag in [each.name for each in flags if not each.token_count()[1]][::10]:
        assert failure(app, name, flag, "1", f"{flag}=1") == (1, f"{flag} is given more than once")


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--label a --label b", "--label is given more than once"),
        ("--header --no-header", "--header is given more than once"),
        ("--kind a=text --kind a=number", "--kind: 'a=number' repeats a name"),
    ],
)
def test_prepare_loses_neither_of_two_values(words, message, failure):
    assert failure(of_testbed, "prepare", "iris", "--out=x", *words.split()) == (1, message)


@each_command
def test_the_help_explains_every_option_and_gives_a_switch_no_value(app, name, capsys):
    app([name, "--help"])
    text = capsys.readouterr().out
    assert not re.search(r"(?i)bool|--empty-|default: (false|none)", text)
    assert set(re.findall(r"--no-\w+", text)) <= {"--no-header", "--no-stay"}
    options = app[name].assemble_argument_collection(parse_docstring=True).filter_by(show=True)
    assert all(option.parameter.help for option in options)


@pytest.mark.parametrize(
    "text", ["none", "-", "-x", "-1", "[1,2]", '{"a":1}', "[/red]", "--json", "caf\udce9"]
)
def test_text_stays_text(text):
    words = ["--label", text, "--ignore", text, "--ignore", "b", "--missing", text, "--test", text]
    data = given(of_testbed, "simulate", "iris", *words)["options"].data
    assert (data.label, data.ignore, data.hints.missing) == (text, (text, "b"), (text,))
    assert str(data.test) == text
    assert given(of_peer, "teach", "a=1", "--label", text)["label"] == text
    settings = given(of_peer, "run", "--task=t", "--state=s", "--id-column", text)["settings"]
    assert settings.id_column == text


def test_a_switch_may_be_given_twice():
    assert given(of_peer, "status", "--json", "--json")["as_json"] is True
    settings = given(of_peer, "run", "--task=t", "--state=s", *["--insecure"] * 2)["settings"]
    assert settings.insecure


def test_a_variable_counts_unless_it_is_empty_or_its_flag_is_given(monkeypatch):
    variables = {"TASK": "t", "STATE": "s", "JOIN": "[::1]:1, a:2 b:3", "DISCOVER": "true"}
    variables |= {"CAPACITY": "5", "PERIOD": "2", "PLUGIN": f"a b.py{os.pathsep}c.py"}
    for name, value in (variables | dict.fromkeys(("HTTP", "VIA", "INSECURE"), "")).items():
        monkeypatch.setenv(f"GOSSIP_{name}", value)
    settings = given(of_peer, "run", "--capacity=7")["settings"]
    assert [*map(str, settings.join)] == ["[::1]:1", "a:2", "b:3"]
    assert [*map(str, settings.plugin)] == ["a b.py", "c.py"]
    assert (settings.capacity, settings.period, settings.discover) == (7, 2, True)
    assert (settings.http.port, settings.via, settings.insecure) == (7471, None, False)


def test_a_daemons_variables_do_not_reach_the_testbeds_flags_of_the_same_name(monkeypatch):
    for name, value in {"PERIOD": "2", "LISTEN": "0.0.0.0:7470", "JOIN": "a:1"}.items():
        monkeypatch.setenv(f"GOSSIP_{name}", value)
    swarm = given(of_testbed, "swarm", "folder")
    assert ("period" in swarm, str(swarm["network"].listen)) == (False, "127.0.0.1:0")
    assert swarm["network"].join == (("a", 1),)
    assert not given(of_testbed, "proxy")


@pytest.mark.parametrize(
    ("words", "status", "message"),
    [
        ("run --state=s", 2, "give a value for --task"),
        ("run --task=t --state=s --epsilon=none", 2, "--epsilon: 'none' should be a valid number"),
        ("run --task=t --state=s --listen=x", 1, "--listen: 'x' is not HOST:PORT"),
        ("run --task=t --state=s --neighbours-only", 1, "--neighbours-only needs the neighbours"),
        ("predict --threshold=2", 2, "--threshold: '2' should be less than or equal to 1"),
        ("predict --token=SECRET", 2, "Did you mean --token-file?"),
        ("status --token SECRET", 2, "Did you mean --token-file?"),
        ("--token=SECRET status", 2, 'Unknown command "--token"'),
        ("status --url=ftp://x", 1, "is not a URL"),
        ("status SECRET", 2, "too many arguments"),
        ("check --plugin=none.py", 1, "plug-in none.py: No such file"),
        ("stauts", 2, 'Did you mean "status"?'),
    ],
)
def test_a_mistake_gets_one_line_and_its_status(words, status, message, failure):
    found, line = failure(of_peer, *words.split())
    assert (found, message in line, "SECRET" in line) == (status, True, False), line


@pytest.mark.parametrize(
    ("words", "heavy"),
    [(["predict", "a=1", "--url=x", "--json"], "pydantic"), (["run", "--help"], "numpy")],
)
def test_a_command_is_parsed_without_the_libraries_that_it_does_not_need(words, heavy):
    code = f"from gossip_learning.peer.cli.app import app, sys; app.parse_args({words})"
    assert heavy not in run(sys.executable, "-c", f"{code}; print(*sys.modules)").split()
