"""`send` and `recv` as real processes."""

import filecmp
import os
import random
import re
import signal
import sys

import pytest

import shufflecast
from shufflecast import cli
from shufflecast.files.packing import BATCH_SIZE
from shufflecast.files.receiver import receiver_label
from tests.cli.commands import wait_until
from tests.conftest import require_lab
from tests.files.trees import build_awkward_tree, snapshot, visible
from tests.files.wiring import pack

pytestmark = pytest.mark.usefixtures("controller")

BLOCK = 64 << 10
# Runs a command, and prints its peak memory in KiB. A child of the test would count the test's.
PEAK_MEMORY = [
    sys.executable,
    "-c",
    "import resource, subprocess, sys; status = subprocess.call(sys.argv[1:]);"
    "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss); sys.exit(status)",
]


def large_file(path, size):
    with path.open("wb") as file:
        for offset in range(0, size, BLOCK):
            file.write(str(offset).encode().ljust(BLOCK))
        file.truncate(size)
    return path


@pytest.fixture
def endless(tmp_path):
    """A file that takes far longer to send than a test takes to interrupt it."""
    path = large_file(tmp_path / "endless", 20 * BATCH_SIZE)
    yield ["send", "g", path, "--rate", "100Mbit", "--receivers"]
    path.unlink()


@pytest.fixture
def note(tmp_path):
    (tmp_path / "note").write_text("hello")
    return tmp_path / "note"


def wait_for_arrival(folder):
    wait_until(lambda: folder.exists() and os.listdir(folder))


def test_a_folder_reaches_every_receiver_by_multicast(start, tmp_path):
    tree = build_awkward_tree(tmp_path / os.fsdecode(b"caf\xe9 \x1b[2J"))
    (tree / "weights").write_bytes(random.Random(2).randbytes(BATCH_SIZE + 12345))
    (tmp_path / "b" / tree.name).mkdir(parents=True)
    receivers = [start("recv", "g", tmp_path / name, "--progress") for name in "ab"]
    sender = start("send", "g", tree, "--receivers", 2, "--progress").finish()

    # They are on the disk by the time that the sender exits.
    assert snapshot(tmp_path / "a" / tree.name) == snapshot(tree)
    assert snapshot(tmp_path / "b" / tree.name) == snapshot(tree)
    multicast = int(re.search(r"([\d,]+) bytes by multicast", sender.out)[1].replace(",", ""))
    assert BATCH_SIZE < multicast < 1.5 * BATCH_SIZE
    for command in (sender, *(receiver.finish() for receiver in receivers)):
        assert r"caf\xe9 \x1b[2J" in command.out
        assert "\x1b" not in command.out
        assert "%|" in command.err
    assert "the older one is now" in receivers[1].out


def test_a_large_file_is_never_held_whole(start, tmp_path):
    path = large_file(tmp_path / "large", 400 << 20)
    receiver = start("recv", "g", tmp_path / "out", "--timeout", 60, prefix=PEAK_MEMORY)
    sender = start("send", "g", path, "--receivers", 1, prefix=PEAK_MEMORY)
    for command in (sender, receiver):
        assert int(command.finish().out.split()[-1]) < 300 << 10
    assert filecmp.cmp(path, tmp_path / "out" / "large", shallow=False)
    (tmp_path / "out" / "large").unlink()


def test_a_full_disk_is_named_and_the_other_receiver_finishes(start, tmp_path):
    require_lab()
    (tree := tmp_path / "tree").mkdir()
    # Their bytes would fit, so the disk fills only as each takes a whole page.
    for number in range(100):
        (tree / str(number)).write_text("x")
    (small := tmp_path / "small").mkdir()
    script = 'mount -t tmpfs -o size=64k tmpfs "$0" && "$@"; status=$?; ls -A "$0"; exit $status'
    on_small_disk = ["unshare", "-m", "sh", "-c", script, small]
    full = start("recv", "g", small, "--timeout", 60, prefix=on_small_disk)
    start("recv", "g", tmp_path / "roomy")
    sender = start("send", "g", tree, "--receivers", 2).finish(1)

    assert "1 of 2 receivers did not store tree" in sender.err
    assert re.search(rf"member \d .*{small}/tree: No space left on device", sender.err)
    assert snapshot(tmp_path / "roomy" / "tree") == snapshot(tree)
    assert "No space left" in full.finish(1).err
    assert full.out == ""


def test_the_sender_stops_when_every_receiver_has_refused(start, tmp_path, endless):
    (tmp_path / "out" / "endless").mkdir(parents=True)
    start("recv", "g", tmp_path / "out", "--existing", "refuse", "--forever")
    assert "exists already" in start(*endless, 1).finish(1).err


@pytest.mark.parametrize(
    ("number", "status", "cause"),
    [(signal.SIGTERM, 143, "it was stopped"), (signal.SIGKILL, -9, "the sender left")],
)
def test_a_sender_that_ends_early_stores_nothing(start, tmp_path, endless, number, status, cause):
    receiver = start("recv", "g", tmp_path / "out")
    sender = start(*endless, 1)
    wait_for_arrival(tmp_path / "out")
    sender.process.send_signal(number)
    sender.finish(status)
    assert cause in receiver.finish(1).err
    assert visible(tmp_path / "out") == []


def test_receivers_that_end_early_are_named_and_store_nothing(start, tmp_path, endless):
    stopped, killed = (start("recv", "g", tmp_path / name) for name in ("stopped", "killed"))
    sender = start(*endless, 2)
    wait_for_arrival(tmp_path / "stopped")
    wait_for_arrival(tmp_path / "killed")
    stopped.process.terminate()
    killed.process.kill()
    stopped.finish(143)
    sender.finish(1)
    assert f":{stopped.process.pid}'" in sender.err
    assert f":{killed.process.pid}'" in sender.err
    assert visible(tmp_path / "stopped") == visible(tmp_path / "killed") == []


def test_a_late_receiver_takes_the_next_transfer_from_another_sender(
    start, tmp_path, endless, note
):
    early = start("recv", "g", tmp_path / "early", "--forever")
    first = start(*endless, 1)
    wait_for_arrival(tmp_path / "early")
    late = start("recv", "g", tmp_path / "late")
    assert "missed the start" in late.process.stderr.readline()
    start("send", "g", note, "--receivers", 2).finish()
    late.finish()
    assert first.process.poll() is None
    early.process.terminate()
    early.finish()
    assert visible(tmp_path / "early") == os.listdir(tmp_path / "late") == ["note"]


def test_a_file_that_shrinks_fails_on_both_sides(start, tmp_path, endless):
    receiver = start("recv", "g", tmp_path / "out")
    sender = start(*endless, 1)
    wait_for_arrival(tmp_path / "out")
    os.truncate(tmp_path / "endless", 5)
    for command in (sender, receiver):
        assert "endless changed while it was being read" in command.finish(1).err
    assert visible(tmp_path / "out") == []


def test_a_message_in_memory_is_not_a_file_on_the_disk(start, note):
    with shufflecast.join("g", label="recv of-version-1") as group:
        sender = start("send", "g", note, "--receivers", 1, "--stall-timeout", 0.3).finish(1)
        assert b"hello" in bytes(group.recv(timeout=10).data)
    assert "had not stored the files after 0.3 s" in sender.err


@pytest.mark.parametrize(
    ("label", "flag", "cause"),
    [
        (receiver_label(), "--stall-timeout=2", "took nothing for 2 s"),
        ("recv of-version-1", "--member-timeout=2", "backlog is full"),
    ],
    ids=["version 2", "version 1"],
)
def test_a_stuck_receiver_is_waited_for_only_once(
    start, tmp_path, monkeypatch, capsys, label, flag, cause
):
    send, excluded = shufflecast.Group.send, []

    def watched_send(*arguments, exclude, **keywords):
        excluded.append(set(exclude))
        send(*arguments, exclude=exclude, **keywords)

    monkeypatch.setattr(shufflecast.Group, "send", watched_send)
    path = large_file(tmp_path / "file", 5 * BATCH_SIZE)
    start("recv", "g", tmp_path / "out")
    with shufflecast.join("g", label=label, backlog="1MiB") as stuck:
        assert cli.main(["send", "g", str(path), "--receivers=2", flag]) == 1
    assert excluded[-3:] == [{stuck.member_id}] * 3
    assert re.search(rf"member {stuck.member_id} .*{cause}", capsys.readouterr().err)
    assert filecmp.cmp(path, tmp_path / "out" / "file", shallow=False)


def test_a_silent_sender_is_given_up_and_strange_messages_are_ignored(start, tmp_path):
    first, *_ = pack(large_file(tmp_path / "file", 10 * BLOCK), version=1)
    receiver = start("recv", "g", tmp_path / "out", "--stall-timeout", 0.3)
    with shufflecast.join("g", size=2) as group:
        group.send(b"not a part of any transfer")
        group.send(first)
        assert "has sent nothing for 0.3 s" in receiver.finish(1).err
    assert visible(tmp_path / "out") == []


def test_files_and_receipts_arrive_where_no_udp_does(start, make_lab, tmp_path, note):
    lab = make_lab(2)
    with lab.switch.enter(), shufflecast.Controller(f"{lab.switch.address}:0", token="t") as there:
        flags = ["--controller", there.url, "--token", "t"]
        blocks = [host.block("meta l4proto udp") for host in lab.hosts]
        receiver = start("recv", "g", tmp_path / "out", *flags, prefix=lab.hosts[1].prefix)
        start("send", "g", note, "--receivers", 1, *flags, prefix=lab.hosts[0].prefix).finish()
        receiver.finish()
    assert blocks[0].packets > 0
    assert (tmp_path / "out" / "note").read_text() == "hello"


def test_without_multicast_the_closing_lines_name_the_relays(start, make_lab, tmp_path):
    lab, path = make_lab(4), large_file(tmp_path / "file", 3 * BATCH_SIZE)
    with lab.switch.enter(), shufflecast.Controller(f"{lab.switch.address}:0", token="t") as there:
        flags, receivers = ["--controller", there.url, "--token", "t"], []
        for host in lab.hosts[1:]:
            host.block_multicast()
            receivers.append(start("recv", "g", tmp_path / host.name, *flags, prefix=host.prefix))
        sender = start("send", "g", path, "--receivers", 3, *flags, prefix=lab.hosts[0].prefix)
        assert re.search(r"by unicast \(\d receivers? fed by \d relays?\)", sender.finish().out)
        assert re.search(r"relayed [\d.]+ MB", "".join(each.finish().out for each in receivers))
    for host in lab.hosts[1:]:
        assert filecmp.cmp(path, tmp_path / host.name / "file", shallow=False)
