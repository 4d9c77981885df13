"""What the store asks of the disk."""

from contextlib import closing

from gossip_learning.peer.state.store import Store


def test_sqlite_has_taken_the_setting_that_macos_needs(tmp_path):
    """SQLite ignores a pragma that it does not know. Only macOS acts on this one."""
    with closing(Store(tmp_path)) as store:
        assert store._db.execute("PRAGMA fullfsync").fetchone() == (1,)
