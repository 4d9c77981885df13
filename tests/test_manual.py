"""The manual's commands and Python examples, run as they are written.

Those with Docker or SSH are run in tests/deploy, and those with PyTorch in tests/pytorch. The
others that need more than this machine are checked for their flags.
"""

import re
import shlex

import pytest

from gossip_learning.peer.cli.app import app as app_of_peer
from gossip_learning.testbed.cli.app import app as app_of_testbed
from support.manual import APART, PAGES, Block, blocks, follow
from support.processes import ROOT, succeeds

# The last is examples/study.py, which tests/testbed/test_api.py runs.
NEEDS_MORE = re.compile(r"docker |--hosts |^make |spambase|reuters|load_wine", re.MULTILINE)
ELSEWHERE = {"README.md", "deployment.md", "lan.md", "devices.md", "models.md"}
LONG = {"experiments.md", "studies.md", "dashboard.md"}
# Those of other programs.
FOREIGN_FLAGS = {"--build", "--scale", "--volumes"}
COMMANDS = {
    f"{app.name[0]} {name}": {
        flag
        for each in app[name].assemble_argument_collection()
        if each.parse
        for flag in [*each.names, "--help"]
    }
    for app in (app_of_peer, app_of_testbed)
    for name in app
    if not name.startswith("--")
}


def steps(page):
    runnable = (each for each in blocks(page) if each.language in ("sh", "python"))
    return [each for each in runnable if not NEEDS_MORE.search(each.text)]


@pytest.mark.system
@pytest.mark.timeout(400)
@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, marks=[pytest.mark.slow] * (page in LONG))
        for page in PAGES
        if page not in ELSEWHERE and steps(page)
    ],
)
def test_a_page_can_be_followed_from_top_to_bottom(page, tmp_path):
    if not succeeds(*APART, "ip", "link"):
        pytest.skip("it needs iproute2, and root or user namespaces")
    follow([Block("sh", "ip link set lo up\n"), *steps(page)], tmp_path, APART)


@pytest.mark.parametrize(
    "step", [Block("sh", "false\ntrue\n"), Block("sh", "echo pear 1\n", "plum 2\n")], ids=repr
)
def test_a_step_that_fails_or_prints_something_else_is_noticed(step, tmp_path):
    follow([Block("sh", "echo plum 1\n", "plum 2\n")], tmp_path)
    with pytest.raises(AssertionError):
        follow([step], tmp_path)


@pytest.mark.parametrize("page", PAGES)
def test_every_command_and_flag_that_a_page_names_exists(page):
    text = PAGES[page].read_text(encoding="utf-8").replace("\\\n", " ")
    for command, rest in re.findall(r"(gossip-(?:peer|testbed) [a-z]+)\b([^`|;\n]*)", text):
        flags = {word.partition("=")[0] for word in shlex.split(rest) if word.startswith("--")}
        assert flags <= COMMANDS[command], command
    named = set(re.findall(r"`(--[a-z-]+)", text))
    assert named <= FOREIGN_FLAGS.union(*COMMANDS.values())
    targets = re.search(r"\.PHONY:(.*)", (ROOT / "Makefile").read_text())[1].split()
    assert set(re.findall(r"(?m)(?:^|`)make ([a-z-]+)(?=[` ]|$)(?! [a-z])", text)) <= set(targets)


@pytest.mark.parametrize(
    ("page", "name"),
    [
        ("tasks.md", "orchard.toml"),
        ("querying.md", "pumps.toml"),
        ("plugins.md", "perceptron.py"),
        ("models.md", "convnet.py"),
        ("models.md", "network.py"),
        ("studies.md", "study.py"),
    ],
)
def test_an_example_is_shown_as_it_is(page, name):
    code = re.sub(r'(?s)\A""".*?"""\n\n', "", (ROOT / "examples" / name).read_text())
    assert code in [each.text for each in blocks(page)]


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    text = PAGES[page].read_text(encoding="utf-8")
    for path, anchor in re.findall(r"\]\(([^)#:]*)#?([^):]*)\)", text):
        target = PAGES[page].parent / path if path else PAGES[page]
        assert target.exists()
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", t).lower().replace(" ", "-") for t in titles]
    for path in re.findall(r"`((?:tests|protocol|peer|testbed|deploy|examples)/[\w./-]+)`", text):
        assert (ROOT / path).exists()
