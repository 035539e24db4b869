"""`send` and `recv` as real processes: sending again, pipes, and the last release."""

import os
import random
import re
import subprocess

import pytest

from shufflecast import cli
from tests.cli.commands import wait_until
from tests.files.trees import build_awkward_tree, hard_links, snapshot, visible
from tests.release import release_env

pytestmark = pytest.mark.usefixtures("controller")

SIZE = 20 * 10**6


def by_multicast(output):
    assert " 0 by unicast" in output
    return int(re.search(r"([\d,]+) bytes by multicast", output)[1].replace(",", ""))


@pytest.fixture
def send(capsys):
    """Runs the command in this process, which is quicker, and gives what it printed."""

    def run(*words, status=0):
        assert cli.main(["send", "g", *map(str, words)]) == status
        return capsys.readouterr()

    return run


def test_a_killed_transfer_and_a_changed_file_send_only_what_is_missing(start, tmp_path):
    (path := tmp_path / "weights").write_bytes(random.Random(1).randbytes(SIZE))
    (out := tmp_path / "out").mkdir()
    ends = [start("recv", "g", out), start("send", "g", path, "--receivers=1", "--rate=100Mbit")]
    wait_until(lambda: any(part.stat().st_size > 0.7 * SIZE for part in out.iterdir()))
    for command in ends:
        command.close()
    assert visible(out) == []

    # In another group, where the killed ones have no lease to run out.
    receiver = start("recv", "h", out, "--count=2", "--existing=replace")
    again = start("send", "h", path, "--receivers=1").finish()
    assert 0 < by_multicast(again.out) < 0.32 * SIZE
    assert snapshot(out / "weights") == snapshot(path)
    with path.open("r+b") as file:
        file.write(b"x" * 60_000)
    changed = start("send", "h", path, "--receivers=1").finish()
    assert "65.5 kB sent, 19.9 MB reused" in changed.out
    assert by_multicast(changed.out) < 0.01 * SIZE
    assert "(20.0 MB, 19.9 MB reused)" in receiver.finish().out
    assert os.listdir(out) == ["weights"]
    assert snapshot(out / "weights") == snapshot(path)


def test_a_sender_that_is_run_again_before_its_lease_ends_resumes(start, send, tmp_path):
    (path := tmp_path / "weights").write_bytes(random.Random(1).randbytes(SIZE))
    (out := tmp_path / "out").mkdir()
    start("recv", "g", out, "--forever")
    killed = start("send", "g", path, "--receivers=1", "--rate=100Mbit")
    wait_until(lambda: any(part.stat().st_size > SIZE / 4 for part in out.iterdir()))
    killed.close()
    assert by_multicast(send(path, "--receivers=1").out) < 0.77 * SIZE
    assert os.listdir(out) == ["weights"]
    assert snapshot(out / "weights") == snapshot(path)


def test_a_snapshot_of_links_gets_one_warning(start, send, tmp_path):
    (tree := tmp_path / "snapshot").mkdir()
    (blob := tmp_path / "blob").write_bytes(random.Random(1).randbytes(10**6))
    for name in ("a", "b", "c", "c.lock"):
        (tree / name).symlink_to("../blob")
    start("recv", "g", tmp_path / "out", "--forever")
    (warning,) = send(tree, "--receivers=1", "--exclude=*.lock").err.splitlines()
    assert re.search("3 links .*snapshot/a.*--follow-links", warning)

    followed = send(tree, blob, "--receivers=1", "--exclude=*.lock", "--follow-links")
    assert "sent snapshot and 1 more (4.0 MB)" in followed.out
    assert "1.0 MB sent, 0 B reused, 3.0 MB in duplicates" in followed.out
    assert "--follow-links" not in followed.err
    assert snapshot(tmp_path / "out" / "snapshot" / "c") == snapshot(blob)


def test_a_slow_pipe_reaches_a_pipe_and_a_folder(start, tmp_path):
    content = random.Random(1).randbytes(1 << 20) * 3 + b"the end"
    with (tmp_path / "piped").open("wb") as piped:
        to_pipe = start("recv", "g", "-", "--stall-timeout=2", stdout=piped)
    start("recv", "g", tmp_path / "out")
    sender = start("send", "g", "-", "--name=a.tar", "--receivers=2", stdin=subprocess.PIPE)
    os.write(sender.process.stdin.fileno(), content[:10])
    wait_until(lambda: (tmp_path / "piped").stat().st_size == 10)
    with pytest.raises(subprocess.TimeoutExpired):
        to_pipe.process.wait(2.5)
    sender.process.stdin.buffer.write(content[10:])
    assert "sent a.tar (3.1 MB)" in sender.finish().out
    assert "a.tar on standard output" in to_pipe.finish().err
    assert (tmp_path / "piped").read_bytes() == (tmp_path / "out" / "a.tar").read_bytes() == content


def test_a_pipe_that_is_cut_fails(start, tmp_path):
    os.mkfifo(tmp_path / "queue")
    receiver = start("recv", "g", "-")
    sender = start("send", "g", tmp_path / "queue", "--receivers=1")
    with (tmp_path / "queue").open("w") as queue:
        print("the first half", file=queue, flush=True)
        assert receiver.process.stdout.readline() == "the first half\n"
        sender.process.terminate()
        sender.finish(143)
    assert "queue was not stored: the sender gave up" in receiver.finish(1).err


def test_standard_output_gets_holes_as_zeros_and_takes_no_folder(start, send, tmp_path):
    (image := tmp_path / "image").write_text("x")
    os.truncate(image, 50_000)
    reading, deaf = start("recv", "g", "-"), start("recv", "g", "-")
    deaf.process.stdout.close()
    failed = send(image, "--receivers=2", status=1).err
    assert re.search("1 of 2 .*image on standard output: Broken pipe", failed, re.DOTALL)
    assert reading.finish().out == image.read_text()
    assert deaf.process.wait(30) == 1
    receiver = start("recv", "g", "-")
    assert "takes one file only" in send(tmp_path, "--receivers=1", status=1).err
    assert receiver.finish(1).out == ""


def test_a_pipe_stands_alone(send, capsys):
    assert "takes no other path" in send("-", ".", "--receivers=1", status=2).err
    assert cli.main(["recv", "g", "-", "--forever"]) == 2
    assert "takes one transfer" in capsys.readouterr().err


def test_the_last_release_sends_and_receives_beside_this_one(start, tmp_path):
    tree = build_awkward_tree(tmp_path / "tree")
    (tree / "large").write_bytes(random.Random(1).randbytes(SIZE))
    os.truncate(tree / "large", SIZE + 10**6)
    os.link(tree / "script", tree / "twin")
    released = {"environment": release_env(), "cwd": tmp_path}
    old = start("recv", "g", tmp_path / "old", "--count=2", **released)
    new = start("recv", "g", tmp_path / "new", "--count=2")

    refused = start("send", "g", tree, tree / "large", "--receivers=2").finish(1)
    assert re.search(rf"older release .*:{old.process.pid}'.*several paths", refused.err)
    assert "sent in full" in start("send", "g", tree, "--receivers=2").finish().err
    assert "reused" not in start("send", "g", tree, "--receivers=2", **released).finish().out
    for receiver, folder in ((old, tmp_path / "old"), (new, tmp_path / "new")):
        receiver.finish()
        assert snapshot(folder / "tree") == snapshot(folder / "tree.~1~") == snapshot(tree)
        assert ["twin"] in hard_links(folder / "tree")
