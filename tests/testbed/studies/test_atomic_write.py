import pytest

from gossip_learning.testbed.studies.atomic_write import write_atomically


def test_a_failed_write_keeps_the_old_file_and_its_draft_does_not_expose_the_next(tmp_path):
    path = tmp_path / "swarm.key"
    write_atomically(path, "old")
    with pytest.raises(UnicodeError):
        write_atomically(path, "\ud800")
    assert path.read_text() == "old"
    write_atomically(path, "new", 0o600)
    assert (path.read_text(), path.stat().st_mode & 0o777) == ("new", 0o600)
    assert list(tmp_path.iterdir()) == [path]
