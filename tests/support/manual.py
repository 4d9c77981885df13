"""The manual's blocks of code, and a shell that follows them as a reader would."""

import os
import re
import shlex
import subprocess
from typing import NamedTuple

from support.processes import BIN, ROOT

PAGES = {page.name: page for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]}
# What a command in the background logs once it is ready.
READY = "API on |control on |--join "
# The page's ports are then free, and whatever it leaves running ends with it.
APART = ["unshare", "--map-root-user", "--net", "--pid", "--fork", "--kill-child", "--mount-proc"]
_FENCED = re.compile(r"^```(\w+)\n(.*?)^```", re.DOTALL | re.MULTILINE)
_NUMBER = r"(-?\d[\d.]*(e-?\d+)?|(?<!\S)-(?!\S))"


class Block(NamedTuple):
    language: str
    text: str
    # What the page says that it prints: the block marked `output` that follows it.
    output: str = ""

    def assert_printed(self, printed):
        """Each line that the page shows is there, whatever its figures and bars."""

        def shape(text):
            plain = re.sub(r"(?<!\S)[=|][=| ]*(?!\S)", "", re.sub(_NUMBER, "0", text))
            return [" ".join(line.split()) for line in plain.splitlines()]

        absent = [line for line in shape(self.output) if line not in shape(printed)]
        assert not absent, f"{self.text}printed:\n{printed}"


def blocks(page):
    found = []
    for language, text in _FENCED.findall(PAGES[page].read_text(encoding="utf-8")):
        if language == "output":
            found[-1] = found[-1]._replace(output=text)
        else:
            found.append(Block(language, text))
    return found


def block(page, words):
    """The page's one block that holds these words."""
    [found] = [each for each in blocks(page) if words in each.text]
    return found


def follow(steps, folder, prefix=(), environment=os.environ):
    """Runs the blocks in one shell, which stops at the first failure, and checks what they print.

    The folder stands in for the checkout. A block of Python continues the ones before it.
    """
    if not (folder / "examples").exists():
        (folder / "examples").symlink_to(ROOT / "examples")
    (folder / ".curlrc").write_text("fail\nnoproxy = *\n")
    script, program = [], ""
    for number, step in enumerate(steps):
        text, log = step.text, f"step-{number}.log"
        if step.language == "python":
            program += text
            text = f"python -c {shlex.quote(program)}\n"
        script.append(f"{{ {text}}} >{log} 2>&1")
        if started := text.count(" &\n"):
            ready = f"[ $(grep -cE -e '{READY}' {log}) -ge {started} ]"
            script.append(f"until {ready}; do [ $SECONDS -lt 150 ]; sleep 0.1; done")
    variables = {"CURL_HOME": str(folder), "PATH": f"{BIN}:{environment['PATH']}"}
    words = [*prefix, "bash", "-ec", "\n".join(script)]
    done = subprocess.run(words, cwd=folder, env=environment | variables, stdin=subprocess.DEVNULL)
    logs = [folder / f"step-{number}.log" for number in range(len(steps))]
    printed = [log.read_text() for log in logs if log.exists()]
    for log in logs:
        log.unlink(missing_ok=True)
    assert done.returncode == 0, f"{steps[len(printed) - 1].text}printed:\n{printed[-1:]}"
    for step, text in zip(steps, printed, strict=True):
        assert "Traceback" not in text, text
        step.assert_printed(text)
    return printed
