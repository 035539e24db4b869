"""Packing and unpacking, joined in memory."""

import contextlib
import os
import random
import stat
import tempfile
from pathlib import Path

import pytest
from blake3 import blake3
from hypothesis import given, settings
from hypothesis import strategies as st

from shufflecast.errors import InvalidArgumentError
from shufflecast.files import stream, syscalls
from shufflecast.files.replies import Answer, Receipt, Verdict
from shufflecast.files.source import Source
from shufflecast.files.stream import Header, Kind, Manifest, Record, TransferError
from tests.files.trees import build_awkward_tree, snapshot
from tests.files.wiring import BATCH_SIZE, arrival, feed, pack, unpack

BLOCK = 64 << 10


def message_of(*records):
    return Header(7, 0, 1).encode() + b"".join(record.encode() for record in records)


def start(name=b"top", size=0, entries=1):
    return Manifest((name,), size, entries, size).encode(1)


ENTER, LEAVE, END = Record(Kind.ENTER, b"top"), Record(Kind.LEAVE, mode=0o755), Record(Kind.END)


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


@pytest.fixture
def file(tmp_path):
    path = tmp_path / "file"
    path.write_bytes(random.Random(0).randbytes(5 * BLOCK))
    return path


@pytest.mark.parametrize("version", [1, 2])
def test_a_tree_keeps_its_names_bytes_modes_times_and_links(tmp_path, out, version):
    tree = build_awkward_tree(tmp_path / "tree")
    stored = unpack(pack(tree, version), out)
    assert stored.path == str(out / "tree")
    assert os.listdir(out) == ["tree"]
    assert snapshot(out / "tree") == snapshot(tree)


def test_sizes_around_the_end_of_a_block(file, out):
    content = file.read_bytes()
    for size in [0, 1, BLOCK - 1, BLOCK, BLOCK + 1, BATCH_SIZE, 3 * BLOCK]:
        file.write_bytes(content[:size])
        unpack(pack(file), out, "replace")
        assert (out / "file").read_bytes() == content[:size]


def test_small_files_share_messages(tmp_path, out):
    (tree := tmp_path / "tree").mkdir()
    for number in range(500):
        (tree / str(number)).write_text(str(number))
    messages = pack(tree)
    assert len(messages) <= 2
    unpack(messages, out)
    assert snapshot(out / "tree") == snapshot(tree)


def test_a_version_1_stream_opens(out):
    sample = bytes.fromhex(
        "53434653 01 0000000000000007 0000000000000000"
        "01 0000 0000000000000000 0000000000000000 0001 00000010 64"
        "   0000000000000002 0000000000000003"
        "02 0000 0000000000000000 0000000000000000 0001 00000000 64"
        "04 01a4 000000003b9aca00 0000000000000002 0001 00000000 66"
        "05 0000 0000000000000000 0000000000000000 0000 00000002 6869"
        "06 0000 0000000077359400 0000000000000000 0001 00000001 6c 66"
        "03 01ed 00000000b2d05e00 0000000000000000 0000 00000000"
        "07 0000 0000000000000000 0000000000000000 0000 00000000"
    )
    unpack([sample], out)
    children = {"f": ("-rw-r--r--", 10**9, b"hi"), "l": ("lrwxrwxrwx", 2 * 10**9, "f")}
    assert snapshot(out / "d") == ("drwxr-xr-x", 3 * 10**9, children)


SAMPLE_2 = bytes.fromhex(
    "53434653 02 0000000000000007 0000000000000000"
    "09 0000 0000000000000000 0000000000000000 0000 00000145"
    "01 0000 0000000000000000 0000000000000000 0000 0000001b"
    "   000000000000000a 0000000000000003 0000000000000004 642f6c"
    "02 0000 0000000000000000 0000000000000000 0001 00000000 64"
    "04 01a4 000000003b9aca00 0000000000000005 0001 00000000 66"
    f"0b 0000 0000000000000000 0000000000000002 0000 00000020 {blake3(b'hi').hexdigest()}"
    "0c 0000 0000000000000000 0000000000000001 0000 00000000"
    f"0b 0000 0000000000000000 0000000000000002 0003 00000020 642f66 {blake3(b'hi').hexdigest()}"
    "03 01ed 00000000b2d05e00 0000000000000000 0000 00000000"
    "0d 01a4 000000003b9aca00 0000000000000005 0001 00000003 6c 642f66"
    "07 0000 0000000000000000 0000000000000000 0000 00000000"
    "0a 0000 0000000000000000 0000000000000000 0000 00000003 01 6869"
)


def test_a_version_2_stream_opens(out):
    unpack([SAMPLE_2], out)
    file = ("-rw-r--r--", 10**9, b"hi\0hi")
    assert snapshot(out / "d") == ("drwxr-xr-x", 3 * 10**9, {"f": file})
    assert (out / "l").samefile(out / "d" / "f")


def test_a_version_1_answer_opens():
    sample = bytes.fromhex("53434641 01 0000000000000007 0000000000000003 0501")
    assert Answer.decode(sample) == Answer(7, 3, 0b1_0000_0101)
    assert len(Answer(7, 3, 2**stream.MAX_PLAN_RECORDS - 1).encode()) < 450


def test_a_version_1_receipt_opens():
    sample = bytes.fromhex("53434652 01 0000000000000007 02") + b"full"
    assert Receipt.decode(sample) == Receipt(7, Verdict.FAILED, "full")
    assert Receipt.decode(sample[:-5]) is None


def test_a_long_reason_fits_a_datagram_and_keeps_its_cause():
    encoded = Receipt(7, Verdict.FAILED, "é\udcff" * 900 + ": No space left").encode()
    assert len(encoded) < 450
    assert Receipt.decode(encoded).reason.endswith(": No space left")


def test_a_later_version_is_refused_by_name(out):
    with pytest.raises(TransferError, match="version 3"):
        unpack([Header(7, 0, version=3).encode()], out)


def test_nothing_has_its_name_before_the_end(file, out):
    *body, last = pack(file)
    with arrival(out) as unpacker:
        for message in body:
            assert feed(unpacker, message) is None
            assert not (out / "file").exists()
        assert feed(unpacker, last).size == file.stat().st_size
    assert os.listdir(out) == ["file"]


@pytest.mark.parametrize("lost", [1, -2])
def test_a_missed_message_stores_nothing(file, out, lost):
    messages = pack(file)
    del messages[lost]
    with pytest.raises(TransferError, match="did not arrive"):
        unpack(messages, out)
    assert os.listdir(out) == []


@pytest.mark.parametrize("name", [b"../x", b"..", b".", b"", b"a/../../x", b"x\0", b"ABSOLUTE"])
@pytest.mark.parametrize("nested", [False, True])
def test_a_name_that_is_a_path_is_refused(tmp_path, out, name, nested):
    name = name.replace(b"ABSOLUTE", bytes(tmp_path / "x"))
    entry = Record(Kind.FILE, name)
    records = [start(entries=2), ENTER, entry, LEAVE] if nested else [start(name), entry]
    with pytest.raises(TransferError, match="not a plain name"):
        unpack([message_of(*records, END)], out)
    assert list(tmp_path.rglob("*")) == [out]


@pytest.mark.parametrize("path", [b"../precious", b"top/door", b"top/up/precious", b"precious"])
def test_no_hard_link_leads_out_of_the_transfer(tmp_path, out, path):
    out.mkdir()
    for folder in (tmp_path, out):
        (folder / "precious").write_text("mine")
    door = Record(Kind.LINK, b"door", body=b"../precious")
    up = Record(Kind.LINK, b"up", body=b"..")
    link = Record(Kind.HARD_LINK, b"loot", body=path)
    with pytest.raises(TransferError):
        unpack([message_of(start(entries=4), ENTER, door, up, link, LEAVE, END)], out)
    assert os.listdir(out) == ["precious"]


@pytest.mark.parametrize("kind", [Kind.FILE, Kind.ENTER])
def test_nothing_is_written_through_a_link(tmp_path, out, kind):
    link = Record(Kind.LINK, b"door", body=bytes(tmp_path / "elsewhere"))
    with pytest.raises(TransferError, match="File exists"):
        unpack([message_of(start(entries=3), ENTER, link, Record(kind, b"door"))], out)
    assert list(tmp_path.rglob("*")) == [out]


@pytest.mark.parametrize(
    "records",
    [
        [ENTER],
        [start(), start()],
        [start(), END],
        [start(), LEAVE],
        [start(), ENTER, END],
        [start(), Record(Kind.LINK, b"top", body=b"x")],
        [start(), Record(Kind.DATA, body=b"x")],
        [start(entries=2), ENTER, LEAVE, ENTER],
        [start(size=1), Record(Kind.FILE, b"top", size=2)],
        [start(size=1), Record(Kind.FILE, b"top", size=1), Record(Kind.DATA, body=b"xx")],
        [start(size=1), Record(Kind.FILE, b"top", size=1), END],
        [start(entries=999), *[ENTER] * (stream.MAX_DEPTH + 1)],
    ],
)
def test_a_malformed_stream_leaves_nothing(out, records):
    descriptors = len(os.listdir("/proc/self/fd"))
    with pytest.raises(TransferError, match="malformed"):
        unpack([message_of(*records)], out)
    assert os.listdir(out) == []
    assert len(os.listdir("/proc/self/fd")) <= descriptors


VALID = message_of(
    start(size=2, entries=3),
    ENTER,
    Record(Kind.FILE, b"..f", 0o644, size=2),
    Record(Kind.DATA, body=b"hi"),
    Record(Kind.LINK, b"l", body=b".."),
    LEAVE,
    END,
)
BYTES = st.sampled_from(b"\0\1\2\3\5\7\t\n\v\f\r./\x7f\xff")


@pytest.mark.parametrize(("valid", "tops"), [(VALID, 1), (SAMPLE_2, 2)], ids=["1", "2"])
@settings(max_examples=150)
@given(data=st.data())
def test_a_damaged_stream_is_stored_whole_or_not_at_all(valid, tops, data):
    positions = st.integers(stream.HEADER.size, len(valid) - 1)
    damage, cut = data.draw(st.dictionaries(positions, BYTES, max_size=3)), data.draw(positions)
    message = bytes(damage.get(position, byte) for position, byte in enumerate(valid))
    for candidate in (message, message[:cut]):
        with tempfile.TemporaryDirectory() as scratch:
            stored = None
            with contextlib.suppress(TransferError):
                stored = unpack([candidate], Path(scratch, "out"))
            assert os.listdir(scratch) == ["out"]
            assert len(os.listdir(Path(scratch, "out"))) == (tops if stored else 0)


def test_set_user_id_is_dropped(file, out):
    file.chmod(0o6755)
    unpack(pack(file), out)
    assert stat.S_IMODE((out / "file").stat().st_mode) == 0o755


@pytest.mark.parametrize("has_renameat2", [True, False])
def test_what_had_the_name_is_kept(tmp_path, file, out, monkeypatch, has_renameat2):
    if not has_renameat2:
        monkeypatch.setattr(syscalls, "_renameat2", lambda *arguments: False)
    old = snapshot(build_awkward_tree(out / "file"))
    assert unpack(pack(file), out).backups == [str(out / "file.~1~")]
    assert unpack(pack(file), out).backups == [str(out / "file.~2~")]
    assert sorted(os.listdir(out)) == ["file", "file.~1~", "file.~2~"]
    assert snapshot(out / "file.~1~") == old
    assert snapshot(out / "file") == snapshot(file)


def test_the_longest_name_has_a_backup_too(tmp_path, out):
    (path := tmp_path / ("n" * 255)).touch()
    unpack(pack(path), out)
    assert unpack(pack(path), out).backups[0].endswith("n.~1~")


def test_a_link_that_has_the_name_is_replaced_and_not_followed(tmp_path, file, out):
    (precious := tmp_path / "precious").mkdir()
    (precious / "kept").touch()
    out.mkdir()
    (out / "file").symlink_to(precious)
    assert unpack(pack(file), out, "replace").backups == []
    assert os.listdir(out) == ["file"]
    assert snapshot(out / "file") == snapshot(file)
    assert os.listdir(precious) == ["kept"]


@pytest.mark.parametrize("taken_after", [0, 2])
def test_refusing_leaves_what_has_the_name(file, out, taken_after):
    def messages():
        for index, message in enumerate(pack(file)):
            if index == taken_after:
                (out / "file").write_text("mine")
            yield message

    with pytest.raises(TransferError, match="exists already"):
        unpack(messages(), out, "refuse")
    assert os.listdir(out) == ["file"]
    assert (out / "file").read_text() == "mine"


def test_a_transfer_larger_than_the_disk_is_refused_at_once(out):
    with pytest.raises(TransferError, match="no space left"):
        unpack([message_of(start(size=1 << 62))], out)


def overwrite(path):
    with path.open("r+b") as file:
        file.write(b"new")
    # The kernel's clock ticks more slowly than this test runs.
    os.utime(path, ns=(0, path.stat().st_mtime_ns + 1))


@pytest.mark.parametrize(
    "change", [overwrite, lambda path: os.truncate(path, 9), lambda path: os.truncate(path, 10**6)]
)
def test_a_file_that_changes_while_it_is_read_is_not_sent(file, change):
    steps = Source(file).steps(2)
    assert [next(steps)[0].kind for _ in range(3)] == [Kind.START, Kind.FILE, Kind.BLOCK]
    change(file)
    with pytest.raises(TransferError, match="file changed while"):
        list(steps)


@pytest.mark.parametrize("change", [Path.unlink, lambda path: path.with_name("new").touch()])
def test_a_folder_that_changes_after_it_was_measured_is_not_sent(file, change):
    source = Source(file.parent)
    change(file)
    with pytest.raises(TransferError, match="changed while"):
        list(source.steps(2))


def test_links_can_be_followed_but_not_in_circles(tmp_path, file, out):
    (tree := tmp_path / "tree").mkdir()
    (tree / "link").symlink_to(file)
    unpack(pack(tree, follow_links=True), out)
    assert snapshot(out / "tree" / "link") == snapshot(file)
    (tree / "loop").symlink_to(".")
    with pytest.raises(InvalidArgumentError, match="loop leads back"):
        Source(tree, follow_links=True)


def test_a_pipe_in_a_folder_is_named_before_anything_is_sent(tmp_path):
    os.mkfifo(tmp_path / "queue")
    with pytest.raises(InvalidArgumentError, match="queue is a pipe"):
        Source(tmp_path)


@pytest.mark.parametrize("spelling", [".", "../tree/", "sub/.."])
def test_a_folder_is_stored_under_its_own_name(tmp_path, monkeypatch, spelling):
    (tmp_path / "tree" / "sub").mkdir(parents=True)
    monkeypatch.chdir(tmp_path / "tree")
    assert Source(spelling).name == b"tree"
