"""Real processes, and waiting on conditions."""

import asyncio
import json
import re
import subprocess
import sys
import time
import urllib.error
import urllib.request
from pathlib import Path

BIN = Path(sys.executable).parent
ROOT = Path(__file__).parents[2]
_DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def wait_for(condition, timeout=60, pause=0.02):
    deadline = time.monotonic() + timeout
    while not (value := condition()):
        assert time.monotonic() < deadline, "the condition never held"
        time.sleep(pause)
    return value


async def eventually(condition):
    async with asyncio.timeout(60):
        while not condition():  # noqa: ASYNC110 - the peers offer no event to wait on
            await asyncio.sleep(0.01)


def is_gone(process):
    import psutil  # late, since the base image is built before anything is installed

    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def http(url, body=None, method=None, headers=None):
    """The status and the answer, which is parsed if it is JSON."""
    data = body if body is None or isinstance(body, bytes) else json.dumps(body).encode()
    try:
        response = _DIRECT.open(
            urllib.request.Request(url, data, headers or {}, method=method), timeout=20
        )
    except urllib.error.HTTPError as error:
        response = error
    with response:
        data, kind = response.read(), response.headers.get_content_type()
        if kind == "application/json":
            return response.status, json.loads(data)
        return response.status, data.decode() if kind.startswith("text/") else data


def assert_nothing_more_is_taken(routes, headers=None):
    """Each route is a method, a URL and a body that it would accept."""
    for method, url, body in routes:
        for query, more in (("?id=7", body), ("?7", body), ("", (body or {}) | {"extra": 7})):
            status, answer = http(url + query, more, method, headers)
            assert (status, answer["error"][:8]) == (400, "unknown "), (method, url, query, more)
        for other in (b"[7]", b"id=7"):
            assert http(url, other, method, headers)[0] == 400, (method, url, other)


def run(*words, **options):
    done = subprocess.run(list(map(str, words)), capture_output=True, text=True, **options)
    assert done.returncode == 0, (done.stdout + done.stderr)[-4000:]
    return done.stdout


def succeeds(*words):
    return subprocess.run(list(map(str, words)), capture_output=True).returncode == 0


def command(program, *arguments, **options):
    options.setdefault("input", "")
    words = [BIN / program, *map(str, arguments)]
    return subprocess.run(words, capture_output=True, text=True, check=False, **options)


def testbed_json(*arguments):
    done = command("gossip-testbed", *arguments, "--json")
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


testbed_json.__test__ = False


def refusal(done):
    """The one line with which a command turned down a mistake."""
    assert done.returncode != 0
    assert done.stdout == ""
    assert "Traceback" not in done.stderr
    assert done.stderr.splitlines()[-1].startswith("error: ")
    return done.stderr.splitlines()[-1]


# A cache of a few pages makes SQLite write to the file long before it commits.
_KILLED_AT_A_STATEMENT = """
import itertools, os, pathlib, sqlite3, sys
from gossip_learning.peer import config
from gossip_learning.peer.state import store
from gossip_learning.peer.state.migration.folder import migrate

def connect(*arguments, real=sqlite3.connect, **options):
    db, count = real(*arguments, **options), itertools.count(1)
    db.execute("PRAGMA cache_size = 2")
    db.set_trace_callback(lambda _: next(count) == int(folder.name) and os.kill(os.getpid(), 9))
    return db

sqlite3.connect = connect
for folder in map(pathlib.Path, sys.argv[2:]):
    if not (child := os.fork()):
        exec(sys.argv[1])
        os._exit(0)
    print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), flush=True)
"""


def killed_at_statements(code, folders):
    """The exit status of `code` on each `folder`, whose name says at which statement it dies."""
    return [*map(int, run(sys.executable, "-c", _KILLED_AT_A_STATEMENT, code, *folders).split())]


class Process(subprocess.Popen):
    def __init__(self, words, log_path, **options):
        self.log_path = log_path
        with log_path.open("w") as log:
            super().__init__(words, stdin=subprocess.DEVNULL, stdout=log, stderr=log, **options)

    @property
    def log(self):
        return self.log_path.read_text()

    def expect(self, pattern, timeout=60):
        def found():
            ended = self.poll() is not None
            match = re.search(pattern, self.log)
            assert match or not ended, self.log
            return match

        return wait_for(found, timeout)

    def ready(self):
        self.address, self.url = self.expect(r"gossip on (\S+),.* API on (\S+);").groups()
        return self

    def status(self):
        return http(f"{self.url}/v1/status")[1]


class Processes:
    """Ends what it started."""

    def __init__(self, folder):
        self.folder = folder
        self.started = []

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        for process in self.started:
            process.terminate()
        for process in self.started:
            try:
                process.wait(10)
            except subprocess.TimeoutExpired:
                process.kill()

    def start(self, program, *arguments, prefix=(), **options):
        log_path = self.folder / f"process-{len(self.started)}.log"
        words = [*prefix, BIN / program, *map(str, arguments)]
        self.started.append(Process(words, log_path, **options))
        return self.started[-1]

    def daemon(self, task, name, *arguments, **options):
        """`arguments` take the place of the usual options that they name."""
        usual = {"--task": task, "--state": self.folder / name}
        usual |= dict.fromkeys(("--listen", "--http"), "127.0.0.1:0")
        given = {str(word).partition("=")[0] for word in arguments}
        words = [f"{flag}={value}" for flag, value in usual.items() if flag not in given]
        return self.start("gossip-peer", "run", *words, *arguments, **options)
