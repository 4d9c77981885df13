"""`gossip-testbed`, which says what to install if the testbed's libraries are missing."""

import sys
from importlib.util import find_spec

from gossip_learning.peer.cli.lifecycle import limit_threads

LIBRARIES = ("sklearn", "scipy", "matplotlib", "jinja2", "psutil")


def main() -> None:
    if not all(map(find_spec, LIBRARIES)):
        sys.exit("error: gossip-testbed needs its extra: pip install 'gossip-learning[testbed]'")
    limit_threads()
    # Late, so that numpy loads after its threads are limited, and not at all in a bare worker.
    from gossip_learning.testbed.cli import app

    app.main()


if __name__ == "__main__":
    main()
