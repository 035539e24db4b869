"""The examples of the core SDK run as they are."""

import itertools
import re
import subprocess
import sys
import zlib
from pathlib import Path

EXAMPLES = Path(__file__).parents[2] / "examples"


def output_of(name):
    done = subprocess.run(
        [sys.executable, EXAMPLES / name], capture_output=True, text=True, timeout=120
    )
    assert done.returncode == 0, done.stderr
    assert "Traceback" not in done.stderr
    return done.stdout


def test_blocking_example_multicasts_one_copy_to_three_processes():
    weights = bytes(range(256)) * (1 << 17)
    output = output_of("blocking.py")
    assert output.count(f"received {len(weights)} bytes with CRC {zlib.crc32(weights):08x}") == 3
    multicast = int(re.search(r"(\d+) bytes went by multicast", output)[1])
    assert len(weights) <= multicast < 2 * len(weights)


def test_asyncio_example_lets_each_member_hear_the_others():
    pairs = itertools.permutations(["red", "green", "blue"], 2)
    expected = [f"{listener} heard: hello from {speaker}" for listener, speaker in pairs]
    assert sorted(output_of("with_asyncio.py").splitlines()) == sorted(expected)
