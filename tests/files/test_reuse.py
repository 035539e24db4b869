"""Only what is missing is sent: old entries, leftovers, duplicates and holes."""

import contextlib
import errno
import os
import random
import shutil
import subprocess
import sys
import time
from pathlib import Path

import pytest

from shufflecast.files import parts, syscalls
from shufflecast.files.folder import Folder
from shufflecast.files.source import Source
from shufflecast.files.stream import TransferError
from tests.files.trees import build_awkward_tree, hard_links, snapshot, visible
from tests.files.wiring import arrival, feed, pack, transfer

BLOCK = 64 << 10


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


@pytest.fixture
def blob(tmp_path):
    (tmp_path / "tree").mkdir()
    (tmp_path / "tree" / "blob").write_bytes(random.Random(0).randbytes(20 * BLOCK))
    return tmp_path / "tree" / "blob"


def spoil(path, offset):
    """Change one byte, and neither the size nor the time."""
    status = path.stat()
    with path.open("r+b") as file:
        os.pwrite(file.fileno(), bytes([os.pread(file.fileno(), 1, offset)[0] ^ 1]), offset)
    os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))


def leftover(folder):
    (part,) = folder.glob(".shufflecast-part-*")
    return part


def refuse(number):
    def call(*arguments, **keywords):
        raise OSError(number, os.strerror(number))

    return call


@pytest.mark.parametrize("has_copy_file_range", [True, False])
def test_the_union_of_what_receivers_lack_is_sent_once(
    tmp_path, blob, monkeypatch, has_copy_file_range
):
    if not has_copy_file_range:
        monkeypatch.setattr(os, "copy_file_range", refuse(errno.EXDEV))
    folders = [tmp_path / name for name in "abc"]
    assert transfer(blob.parent, *folders).sent == 20 * BLOCK
    for folder, blocks in zip(folders, [(1, 2), (2, 19), ()], strict=True):
        for block in blocks:
            spoil(folder / "tree" / "blob", block * BLOCK + 5)
    tally = transfer(blob.parent, *folders)
    assert (tally.sent, tally.reused) == (3 * BLOCK, 17 * BLOCK)
    for folder in folders:
        assert snapshot(folder / "tree") == snapshot(blob.parent)


@pytest.mark.parametrize(("removed", "inserted"), [(0, 1), (0, 100_000), (777, 0), (5, 9)])
@pytest.mark.parametrize("offset", [0, 7 * BLOCK + 3])
def test_what_follows_an_insertion_or_a_deletion_is_reused(blob, out, offset, removed, inserted):
    transfer(blob, out)
    content = bytearray(blob.read_bytes())
    content[offset : offset + removed] = random.Random(1).randbytes(inserted)
    blob.write_bytes(content)
    assert inserted <= transfer(blob, out).sent <= inserted + 2 * BLOCK
    assert (out / "blob").read_bytes() == content


def test_files_that_were_moved_or_swapped_are_reused(blob, out):
    tree = blob.parent
    (tree / "other").write_bytes(random.Random(1).randbytes(20 * BLOCK))
    transfer(tree, out)
    (tree / "sub").mkdir()
    blob.rename(tree / "sub" / "moved")
    (tree / "other").rename(blob)
    spoil(tree / "sub" / "moved", 3 * BLOCK)
    assert transfer(tree, out).sent == BLOCK
    assert snapshot(out / "tree") == snapshot(tree)


def test_the_backup_shares_nothing_that_can_change_with_the_new_entry(blob, out):
    transfer(blob.parent, out)
    old = snapshot(out / "tree")
    spoil(blob, 0)
    assert transfer(blob.parent, out, existing="backup").sent == BLOCK
    spoil(out / "tree" / "blob", BLOCK)
    assert snapshot(out / "tree.~1~") == old


def test_an_old_entry_that_changes_after_it_was_found_is_not_trusted(blob, out):
    transfer(blob, out)

    def meanwhile(index):
        if index == 1:
            spoil(out / "blob", 0)

    with pytest.raises(TransferError, match="blob changed here"):
        transfer(blob, out, meanwhile=meanwhile)
    assert transfer(blob, out).sent == BLOCK
    assert snapshot(out / "blob") == snapshot(blob)


def test_links_and_pipes_in_the_old_entry_are_not_read(blob, out):
    shutil.copy(blob, blob.with_name("queue"))
    (out / "tree").mkdir(parents=True)
    (out / "tree" / "blob").symlink_to(blob)
    os.mkfifo(out / "tree" / "queue")
    assert transfer(blob.parent, out).reused == 0
    assert snapshot(out / "tree") == snapshot(blob.parent)


def test_the_first_bytes_go_out_before_the_rest_is_read(blob):
    steps = Source(blob).steps(2)
    assert [next(steps)[1] for _ in range(3)][-1] == blob.read_bytes()[:BLOCK]
    spoil(blob, 19 * BLOCK)
    assert [content for _, content in steps][-2] == blob.read_bytes()[-BLOCK:]


def test_a_cut_transfer_goes_on_in_place_and_a_second_cut_loses_nothing(blob, out):
    first = transfer(blob, out, cut=20)
    assert BLOCK < first.sent < 20 * BLOCK
    assert visible(out) == []
    inode = leftover(out).stat().st_ino
    assert transfer(blob, out, cut=5).sent == 0
    spoil(leftover(out), 3)
    assert transfer(blob, out).sent == 20 * BLOCK - first.sent + BLOCK
    assert snapshot(out / "blob") == snapshot(blob)
    assert os.listdir(out) == ["blob"]
    assert (out / "blob").stat().st_ino == inode


def test_a_leftover_that_has_another_name_elsewhere_is_not_written_over(tmp_path, blob, out):
    transfer(blob, out, cut=20)
    os.link(leftover(out), tmp_path / "saved")
    saved = (tmp_path / "saved").read_bytes()
    spoil(blob, 0)
    transfer(blob, out)
    assert snapshot(out / "blob") == snapshot(blob)
    assert (tmp_path / "saved").read_bytes() == saved


def test_a_part_in_use_is_neither_resumed_nor_expired(blob, out, monkeypatch):
    monkeypatch.setattr(parts, "KEEP_SECONDS", 0)
    *body, last = pack(blob)
    with arrival(out) as unpacker:
        for message in body:
            feed(unpacker, message)
        assert transfer(blob, out).sent == 20 * BLOCK
        feed(unpacker, last)
    assert snapshot(out / "blob") == snapshot(out / "blob.~1~") == snapshot(blob)


@pytest.mark.parametrize(("days", "kept"), [(6.9, 1), (7.1, 0)])
def test_a_leftover_is_kept_for_a_week(blob, out, monkeypatch, days, kept):
    transfer(blob.parent, out, cut=20)
    later = time.time() + days * 24 * 3600
    monkeypatch.setattr(time, "time", lambda: later)
    Folder(out).close()
    assert len(os.listdir(out)) == kept


def test_leftovers_give_way_when_the_disk_is_short(blob, out, monkeypatch):
    transfer(blob.parent, out, cut=20)
    monkeypatch.setattr(Folder, "_free_space", lambda self: 0 if os.listdir(out) else 10**9)
    transfer(blob, out)
    assert os.listdir(out) == ["blob"]


def test_a_leftover_of_version_1_is_swept_when_no_receiver_is_at_work(blob, out):
    transfer(blob, out, cut=20)
    with contextlib.closing(Folder(out)):
        leftover(out).rename(out / leftover(out).name.rpartition("-")[0])
        Folder(out).close()
        assert len(os.listdir(out)) == 1
    Folder(out).close()
    assert os.listdir(out) == []


@pytest.mark.parametrize("link", [os.link, os.symlink, shutil.copy])
def test_one_blob_under_three_names_is_sent_once(blob, out, link):
    (blob.parent / "sub").mkdir()
    for name in ("a", "sub/z"):
        link(blob, blob.parent / name)
    tally = transfer(Source(blob.parent, follow_links=True), out)
    assert (tally.sent, tally.repeated) == (20 * BLOCK, 40 * BLOCK)
    names = ["a", "blob", "sub/z"]
    assert hard_links(out / "tree") == ([names] if link is os.link else [[n] for n in names])
    assert {(out / "tree" / name).read_bytes() for name in names} == {blob.read_bytes()}


def test_hard_links_become_copies_on_a_disk_that_has_none(blob, out, monkeypatch):
    os.link(blob, blob.with_name("twin"))
    monkeypatch.setattr(os, "link", refuse(errno.EPERM))
    transfer(blob.parent, out)
    assert snapshot(out / "tree") == snapshot(blob.parent)


def test_holes_are_not_sent_and_stay_holes(tmp_path, out):
    with (path := tmp_path / "image").open("wb") as file:
        file.seek(200 * 10**6)
        file.write(b"the last line\n")
    assert transfer(path, out).sent <= BLOCK
    status = (out / "image").stat()
    assert (status.st_size, status.st_blocks * 512 <= BLOCK) == (path.stat().st_size, True)
    with (out / "image").open("rb") as file:
        assert os.pread(file.fileno(), 99, 200 * 10**6 - 1) == b"\0the last line\n"


@pytest.mark.parametrize("can_punch", [True, False])
def test_a_hole_clears_what_a_leftover_has_there(blob, out, monkeypatch, can_punch):
    if not can_punch:
        monkeypatch.setattr(syscalls._libc, "fallocate", lambda *arguments: -1)
    transfer(blob, out, cut=20)
    os.truncate(blob, 100)
    os.truncate(blob, 5 * BLOCK)
    transfer(blob, out)
    assert snapshot(out / "blob") == snapshot(blob)
    assert ((out / "blob").stat().st_blocks * 512 <= BLOCK) == can_punch


EDITS = ["file", "file", "folder", "symlink", "link", "link", "copy", "move", "delete"]
EDITS += ["overwrite", "overwrite", "resize", "chmod"]


def edit(root, generator):
    """One random change of the kinds that happen to a folder between two transfers."""
    everything = sorted(root.rglob("*"))
    real = [path for path in everything if not path.is_symlink()]
    files = [path for path in real if path.is_file()]
    place = generator.choice([root, *(path for path in real if path.is_dir())])
    new, size = place / generator.choice("abcd"), generator.choice([0, 7, 600, BLOCK, 200_001])
    action = generator.choice(EDITS)
    if action in ("overwrite", "resize", "chmod"):
        for path in generator.sample(files, min(len(files), 1)):
            with path.open("r+b") as file:
                if action == "overwrite":
                    file.seek(generator.randrange(4 * BLOCK))
                    file.write(generator.choice([bytes, generator.randbytes])(size))
                elif action == "resize":
                    file.truncate(generator.randrange(5 * BLOCK))
                else:
                    path.chmod(generator.choice([0o600, 0o644, 0o755]))
        return
    syscalls.remove(descriptor := os.open(place, os.O_RDONLY), os.fsencode(new.name))
    os.close(descriptor)
    files = [path for path in files if path.exists()]
    if action == "file":
        new.write_bytes(generator.randbytes(size))
    elif action == "folder":
        new.mkdir()
    elif action == "symlink":
        new.symlink_to(generator.choice(["nowhere", "../../nowhere"]))
    elif action != "delete" and files:
        {"link": os.link, "copy": shutil.copy, "move": os.rename}[action](
            generator.choice(files), new
        )


@pytest.mark.parametrize("seed", range(25))
def test_random_edits_and_cuts_always_end_with_equal_trees(tmp_path, monkeypatch, seed):
    monkeypatch.setattr(os, "fsync", lambda descriptor: None)
    generator, descriptors = random.Random(seed), len(os.listdir("/proc/self/fd"))
    (tree := tmp_path / "tree").mkdir()
    folders = [tmp_path / name for name in "xy"]
    for _ in range(4):
        for _ in range(generator.randrange(4)):
            for _ in range(generator.randrange(12)):
                edit(tree, generator)
            folder = generator.choice(folders)
            before = (folder / "tree").exists() and snapshot(folder / "tree")
            transfer(tree, folder, cut=generator.randrange(25))
            after = (folder / "tree").exists() and snapshot(folder / "tree")
            assert after in (before, snapshot(tree))
        for _ in range(generator.randrange(6)):
            edit(tree, generator)
        transfer(tree, *folders)
        for folder in folders:
            assert os.listdir(folder) == ["tree"]
            assert snapshot(folder / "tree") == snapshot(tree)
            assert hard_links(folder / "tree") == hard_links(tree)
        assert transfer(tree, *folders).sent == 0
    assert len(os.listdir("/proc/self/fd")) <= descriptors


def test_a_user_who_is_not_root_resumes_read_only_entries(tmp_path):
    tree = build_awkward_tree(tmp_path / "tree")
    (tree / "a" / "b" / "large").chmod(0o444)
    shutil.copy(tree / "a" / "b" / "large", tree / "copy")
    (tree / "z").write_bytes(random.Random(3).randbytes(9 * BLOCK))
    out, cut = tmp_path / "out", len(pack(tree)) - 1
    script = (
        "import sys; from tests.files.wiring import transfer;"
        f"transfer(*sys.argv[1:], cut={cut}); print(transfer(*sys.argv[1:]).sent)"
    )
    powerless = ["setpriv", "--bounding-set=-all", "--inh-caps=-all"] if os.geteuid() == 0 else []
    command = [*powerless, sys.executable, "-c", script, tree, out]
    assert int(subprocess.check_output(command, cwd=Path(__file__).parents[2])) <= 2 * BLOCK
    assert snapshot(out / "tree") == snapshot(tree)
