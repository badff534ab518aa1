import os
import stat
import threading

import pytest

from torchrestore import io

posix = pytest.mark.skipif(os.name != "posix", reason="needs modes, links and pipes")


def write(path):
    with io.atomic_path(path) as partial:
        partial.write_text("new")
        return stat.S_IMODE(partial.stat().st_mode)


@posix
@pytest.mark.parametrize("mode", [0o600, 0o664, 0o444])
def test_permissions_and_links_are_kept(tmp_path, mode):
    real, link = tmp_path / "far" / "real.txt", tmp_path / "link.txt"
    real.parent.mkdir()
    real.write_text("old")
    real.chmod(mode)
    link.symlink_to(real)
    assert write(link) == 0o600
    assert link.is_symlink() and real.read_text() == "new"
    assert stat.S_IMODE(real.stat().st_mode) == mode


@posix
def test_a_pipe_stays_a_pipe(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    received = []
    reader = threading.Thread(
        target=lambda: received.append((tmp_path / "pipe").read_text()), daemon=True
    )
    reader.start()
    write(tmp_path / "pipe")
    reader.join(10)
    assert received == ["new"] and (tmp_path / "pipe").is_fifo()


def test_the_data_is_synced_before_the_rename(tmp_path, monkeypatch):
    events, replace = [], os.replace
    monkeypatch.setattr(os, "fsync", lambda descriptor: events.append(os.fstat(descriptor).st_size))
    monkeypatch.setattr(os, "replace", lambda *paths: events.append("rename") or replace(*paths))
    write(tmp_path / "a.txt")
    assert events[:2] == [len("new"), "rename"]
