"""HTTP: the peer's API, and the guard and server that the testbed's pages share."""
