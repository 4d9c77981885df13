"""A saved run is not used once any code that its learner ran has changed."""

import json
import os
import sys
import zipfile

import pytest

from gossip_learning import testbed
from gossip_learning.protocol import learners
from support.containers import free_port
from support.processes import command

pytestmark = pytest.mark.system

LEARNER = """
import importlib, pathlib, runpy
import direct
from gossip_learning.peer import Learner

class Mine(Learner):
    def update(self, w, x, y, t):
        from lazy.inner import step
        importlib.import_module("zip" + "ped")
        runpy.run_path(pathlib.Path(direct.__file__).with_name("by_path.py"))
        return w + y * x * step.SIZE
"""
MODULES = {
    "direct.py": "import indirect",
    "indirect.py": "",
    "lazy/__init__.py": "",
    "lazy/inner/step.py": "SIZE = 1",
    "by_path.py": "",
}
STUDY = {"learner": "mine", "peers": 4, "cycles": 3, "jobs": 1}


def install(folder, **changes):
    for name, text in (MODULES | changes).items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)
    zip_up(folder, "")
    return [str(folder), str(folder / "more.zip")]


def zip_up(folder, text):
    with zipfile.ZipFile(folder / "more.zip", "w") as archive:
        archive.writestr(zipfile.ZipInfo("zipped.py"), text)


@pytest.fixture
def site(tmp_path, monkeypatch):
    """A folder of modules that this process and its helpers can import."""
    monkeypatch.setattr(sys, "path", [*install(tmp_path / "site"), *sys.path])
    monkeypatch.setattr(learners, "_known", learners.available())
    monkeypatch.setattr("gossip_learning.testbed.studies.page.groups_of", lambda _: {})
    (tmp_path / "site/mine.py").write_text(LEARNER)
    yield tmp_path / "site"
    for name in ("mine", "direct", "indirect"):
        sys.modules.pop(name, None)


def run_nothing(monkeypatch):
    async def skip(*_):
        pass

    monkeypatch.setattr("gossip_learning.testbed.studies.conduct.perform_all", skip)


@pytest.mark.parametrize(
    "options",
    [
        pytest.param({}, id="installed"),
        pytest.param({"plugin": "site/mine.py"}, id="plug-in"),
        pytest.param({"real": True, "period": 0.1}, id="real"),
    ],
)
def test_a_change_to_any_module_that_a_run_used_is_noticed(site, monkeypatch, options):
    monkeypatch.chdir(site.parent)
    if "plugin" not in options:
        (info := site / "mine-1.dist-info").mkdir()
        (info / "METADATA").write_text("Name: mine\nVersion: 1\n")
        (info / "entry_points.txt").write_text("[gossip_learning.learners]\nmine = mine:Mine\n")

    def reused():
        return testbed.study("iris", **STUDY, **options)["reused"]

    assert reused() == 0
    run_nothing(monkeypatch)
    (site / "unused.py").write_text("")
    assert reused() == 1
    for name in (*MODULES, "mine.py"):
        (site / name).write_text((text := (site / name).read_text()) + "\n# changed")
        assert reused() == 0, name
        (site / name).write_text(text)
    zip_up(site, "# changed")
    assert reused() == 0
    zip_up(site, "")
    assert reused() == 1
    # The old files stay, but another version is found first.
    sys.path[:0] = install(site.parent / "newer", **{"lazy/inner/step.py": "SIZE = 2"})
    assert reused() == 0


def test_a_module_that_is_edited_during_a_run_does_not_count_as_what_ran(site):
    (site / "lazy/inner/step.py").write_text("SIZE = 1; open(__file__, 'w').write('SIZE = -1')")
    options = STUDY | {"plugin": site / "mine.py", "out": site.parent / "out"}
    assert [testbed.study("iris", **options)["reused"] for _ in range(3)] == [0, 0, 1]


@pytest.mark.parametrize("more", [[], ["--real", "--period=0.1"]], ids=["simulated", "real"])
@pytest.mark.slow
def test_a_change_on_a_host_is_noticed_and_one_that_it_lacks_is_told(processes, tmp_path, more):
    def environment(name):
        path = [*install(tmp_path / name), *filter(None, [os.environ.get("PYTHONPATH")])]
        return os.environ | {"PYTHONPATH": os.pathsep.join(path)}

    address, here = f"127.0.0.1:{(port := free_port())}", environment("here")
    loopback = ["--host=127.0.0.1", "--no-dashboard", "--dashboard-address=127.0.0.1:0"]
    processes.start("dask", "scheduler", f"--port={port}", *loopback)
    words = ["worker", address, "--nthreads=1", f"--local-directory={tmp_path}", *loopback]
    (worker := processes.start("dask", *words, env=environment("there"))).expect("Registered to")
    (tmp_path / "mine.py").write_text(LEARNER)

    def study():
        words = [f"--{name}={value}" for name, value in STUDY.items()]
        words += ["--plugin=mine.py", f"--cluster=tcp://{address}", "--json", *more]
        done = command("gossip-testbed", "study", "iris", *words, cwd=tmp_path, env=here)
        assert done.returncode == 0, done.stderr
        return json.loads(done.stdout)["reused"], "its own version of lazy;" in done.stderr

    assert [study(), study()] == [(0, False), (1, False)]
    (tmp_path / "here/lazy/inner/step.py").write_text("SIZE = -1")
    assert study() == (0, True)
    (tmp_path / "there/lazy/inner/step.py").write_text("SIZE = -1")
    assert study() == (0, False)
    (tmp_path / "there/lazy/inner/step.py").write_text("SIZE = 100")
    assert study() == (0, True)
    worker.terminate()  # before its scheduler, or it would wait for that
    worker.wait()
