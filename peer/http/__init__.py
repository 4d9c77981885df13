"""HTTP: the peer's API, and the guard, server and client that the testbed shares."""

# The most that one request holds: bytes, and instances or records.
MAX_BODY = 8 << 20
MAX_BATCH = 10_000
