"""In an editable install, this makes the checkout's folders the package `gossip_learning`."""

import os

__path__ = [os.path.dirname(os.path.dirname(os.path.abspath(__file__)))]
