"""`gossip-testbed`, which says what to install if the testbed's libraries are missing."""

import sys
from importlib.util import find_spec

from gossip_learning.peer.cli.lifecycle import run_command

LIBRARIES = ("sklearn", "scipy", "matplotlib", "jinja2", "psutil")


def main() -> None:
    if not all(map(find_spec, LIBRARIES)):
        sys.exit("error: gossip-testbed needs its extra: pip install 'gossip-learning[testbed]'")
    run_command(_dispatch)


def _dispatch() -> None:
    # Late, so that numpy loads after its threads are limited, and not at all in a bare worker.
    from gossip_learning.testbed.cli.app import app

    app(prog_name="gossip-testbed")


if __name__ == "__main__":
    main()
