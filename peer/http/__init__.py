"""HTTP: the peer's API, and the guard, server and client that the testbed shares."""
