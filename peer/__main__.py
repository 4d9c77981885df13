"""`gossip-peer`."""

import signal
import sys


def main() -> None:
    # Before the libraries load. Until the daemon can reload, a SIGHUP waits rather than kills it.
    if sys.platform != "win32" and sys.argv[1:2] == ["run"]:
        signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGHUP])
    from gossip_learning.peer.cli import app

    app.main()


if __name__ == "__main__":
    main()
