import subprocess

import pytest

from shufflecast_paxos import DataFolderError
from shufflecast_paxos.store import Store
from tests.conftest import require_lab

COMMITS = [[(0, 4)], [(1, 1, 4, ((7, 1, 1, 0, 0, 0, b"one"),)), (2, 0)], [(0, 8), (2, 1)]]
RECORDS = [record for commit in COMMITS for record in commit]


def load(folder, then_append=(), owner=("ledger", 0, 3)):
    store = Store(folder, *owner)
    try:
        records = store.load()
        for commit in then_append:
            store.append(commit)
        return records
    finally:
        store.close()


@pytest.fixture
def log(tmp_path):
    """The file's path and content, and the offset of its last frame."""
    load(tmp_path, COMMITS[:-1])
    path = tmp_path / "log"
    last = path.stat().st_size
    load(tmp_path, COMMITS[-1:])
    return path, path.read_bytes(), last


def flipped(content, offset):
    return content[:offset] + bytes([content[offset] ^ 0x10]) + content[offset + 1 :]


def test_a_torn_last_record_is_dropped_and_the_log_goes_on(tmp_path, log):
    path, content, last = log
    assert load(tmp_path) == RECORDS
    for offset in range(last, len(content)):
        unwritten = content[:offset] + bytes(len(content) - offset)
        for torn in (content[:offset], unwritten, flipped(content, offset)):
            path.write_bytes(torn)
            assert load(tmp_path) == RECORDS[:-2]
    load(tmp_path, [[(0, 9)]])
    assert load(tmp_path) == [*RECORDS[:-2], (0, 9)]


def test_corruption_further_back_is_refused_and_the_file_is_kept(tmp_path, log):
    path, content, last = log
    for offset in range(last):
        path.write_bytes(flipped(content, offset))
        with pytest.raises(DataFolderError, match="corrupt"):
            load(tmp_path)
        assert path.read_bytes() == flipped(content, offset)


def test_a_damaged_snapshot_is_not_taken_for_a_torn_record(tmp_path):
    store = Store(tmp_path, "ledger", 0, 3)
    store.load()
    store.rewrite([(3, 10, b"state")])
    store.close()
    path = tmp_path / "log"
    path.write_bytes(path.read_bytes()[:-1])
    with pytest.raises(DataFolderError, match="corrupt at byte"):
        load(tmp_path)


def test_a_log_quoted_in_a_torn_record_is_not_taken_for_later_records(tmp_path, log):
    path, content, _ = log
    load(tmp_path, [[(1, 2, 8, content)]])
    path.write_bytes(flipped(path.read_bytes(), len(content)))
    assert load(tmp_path) == RECORDS


def test_a_rewrite_that_was_cut_short_leaves_the_old_log(tmp_path, log):
    (tmp_path / "log.new").write_bytes(b"half a snaps")
    assert load(tmp_path) == RECORDS
    assert not (tmp_path / "log.new").exists()


@pytest.mark.parametrize(
    ("owner", "cause"),
    [
        (("orders", 0, 3), "another cluster"),
        (("ledger", 1, 3), "another index"),
        (("ledger", 0, 5), "another size"),
    ],
)
def test_another_replicas_folder_is_refused(tmp_path, log, owner, cause):
    with pytest.raises(DataFolderError, match=f"{cause}: it holds replica 0 of 3 of 'ledger'"):
        load(tmp_path, owner=owner)
    assert load(tmp_path) == RECORDS


def test_a_later_format_is_refused(tmp_path, log):
    path, content, _ = log
    path.write_bytes(content[:8] + b"\x02" + content[9:])
    with pytest.raises(DataFolderError, match=r"version 2 .* newer release"):
        load(tmp_path)


def test_a_file_in_place_of_the_folder_is_refused(log):
    with pytest.raises(DataFolderError, match="cannot open the data folder"):
        load(log[0])


def test_a_full_disk_is_named_and_loses_nothing_synced(tmp_path):
    require_lab()
    subprocess.run(["mount", "-t", "tmpfs", "-o", "size=64k", "tmpfs", tmp_path], check=True)
    try:
        with pytest.raises(DataFolderError, match="No space left"):
            load(tmp_path, [*COMMITS, [(1, 2, 8, bytes(100_000))]])
        assert load(tmp_path) == RECORDS
    finally:
        subprocess.run(["umount", tmp_path], check=True)
