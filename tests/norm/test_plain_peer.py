"""The wire stays standard NORM: a stock libnorm talks to the batched one, both ways."""

import contextlib
import random
import subprocess
from pathlib import Path

import pytest

from tests.conftest import require
from tests.norm.conftest import GROUP, PORT, completed

DATA = random.Random(2).randbytes(3_000_000)


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    require("g++")
    program = tmp_path_factory.mktemp("plain") / "plain_norm"
    source = Path(__file__).with_name("plain_norm.cpp")
    flags = ["-Wall", "-Wextra", "-Werror"]
    subprocess.run(["g++", *flags, source, "-l:libnorm.so", "-o", program], check=True)

    @contextlib.contextmanager
    def start(mode, path):
        command = [program, mode, path, GROUP, str(PORT)]
        with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
            try:
                assert process.stdout.readline() == b"ready\n"
                yield process
            finally:
                process.kill()

    return start


@pytest.mark.parametrize("stamped", [False, True])
def test_a_plain_receiver_reads_the_batched_sender(plain, open_session, tmp_path, stamped):
    sender = open_session(1)
    if stamped:
        sender.layer.restrict([1], bytes(16))
    with plain("recv", tmp_path / "out") as process:
        sender.start_sender(rate=100e6)
        sender.send_data(DATA)
        assert process.wait(60) == 0
    assert (tmp_path / "out").read_bytes() == DATA
    counters = sender.layer.counters()
    assert counters.send_calls * 5 < counters.sent_packets


def test_the_batched_receiver_reads_a_plain_sender(plain, open_session, tmp_path):
    (tmp_path / "in").write_bytes(DATA)
    receiver = open_session(1)
    receiver.start_receiver()
    with plain("send", tmp_path / "in"):
        item = completed(receiver)
    assert (item.data, item.info, item.sender) == (DATA, b"plain", 99)
    assert receiver.instance.batching
    assert receiver.layer.counters().rejected_packets == 0
