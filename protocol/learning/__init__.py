"""Models: how they are merged, updated and cached, and how they predict."""
