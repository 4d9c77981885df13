"""HTTP: the peer's API, and the guard, server and client that the testbed shares."""

# The most that one request holds: bytes, and instances or records.
MAX_BODY = 8 << 20
MAX_BATCH = 10_000
# Parsed JSON takes up to 46 bytes for each mark: a comma, colon, bracket or pair of quotes.
# So they have a limit too. The widest vector that a task can have needs 2 ** 20 of them.
MAX_MARKS = 1_100_000
