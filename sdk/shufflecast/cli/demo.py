"""`shufflecast demo`: a controller, a sender and several receivers, all on loopback."""

from __future__ import annotations

import argparse
import contextlib
import os
import random
import secrets
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import blake3

import shufflecast
from shufflecast.cli import flags
from shufflecast.cli.send import transmit
from shufflecast.cli.terminal import counted, say, warn
from shufflecast.doctor.ways import Hop
from shufflecast.errors import DeadlineError, InvalidArgumentError, ShufflecastError
from shufflecast.files.sender import wait_for_receivers
from shufflecast.files.source import Source
from shufflecast.settings import parse_size

_GROUP = "demo"
_INTERFACE = "lo"
_MOST_RECEIVERS = 32
_START_SECONDS = 60.0
_EXIT_SECONDS = 10.0
_BLOCK = 1 << 20


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    parser.add_argument("file", nargs="?", metavar="FILE", help="default: random bytes")
    parser.add_argument(
        "--receivers",
        type=flags.count,
        default=3,
        metavar="N",
        help=f"receiver processes, at most {_MOST_RECEIVERS} (default %(default)s)",
    )
    parser.add_argument(
        "--size", default="100MB", help="how many random bytes, without FILE (default %(default)s)"
    )
    flags.add_progress(parser)


def run(args: argparse.Namespace) -> int:
    """Multicast a file, and succeed if every copy has its checksum."""
    if args.receivers > _MOST_RECEIVERS:
        raise InvalidArgumentError(f"the demo runs at most {_MOST_RECEIVERS} receivers")
    if args.file is not None and os.path.isdir(args.file):
        raise InvalidArgumentError(f"{args.file} is a folder; `shufflecast send` takes those")
    _forget_settings()
    # Other users of this machine can reach loopback too.
    token = os.environ["SHUFFLECAST_TOKEN"] = secrets.token_hex(16)

    with contextlib.ExitStack() as stack:
        scratch = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="shufflecast-demo-")))
        path = args.file if args.file is not None else _random_file(scratch, parse_size(args.size))
        source = Source(path)
        url = stack.enter_context(shufflecast.Controller(token=token)).url
        say(f"controller at {url}; starting {counted(args.receivers, 'receiver')} on loopback")
        folders = [scratch / f"receiver-{number + 1}" for number in range(args.receivers)]
        processes = [stack.enter_context(_receiver(url, folder)) for folder in folders]
        with shufflecast.join(_GROUP, controller=url, interface=_INTERFACE) as group:
            receivers = _wait_until_joined(group, processes)
            if not transmit(group, source, receivers, progress=args.progress):
                return 1
            for hop in _hops(group):
                say(str(hop))
        return _compare(Path(path), [folder / os.fsdecode(source.name) for folder in folders])


def _forget_settings() -> None:
    """Drop every variable that could lead this process or its children off loopback."""
    for name in list(os.environ):
        if name.startswith("SHUFFLECAST_") or name.lower().endswith("_proxy"):
            del os.environ[name]


def _random_file(folder: Path, size: int) -> Path:
    path = folder / "random.bin"
    if size > (disk := os.statvfs(folder)).f_bavail * disk.f_frsize:
        raise InvalidArgumentError(f"{size:,} bytes do not fit in {folder.parent}; set TMPDIR")
    with path.open("wb") as file:
        for offset in range(0, size, _BLOCK):
            file.write(random.randbytes(min(_BLOCK, size - offset)))
    return path


@contextlib.contextmanager
def _receiver(url: str, folder: Path) -> Iterator[subprocess.Popen[bytes]]:
    command = [sys.executable, "-m", "shufflecast", "recv", _GROUP, str(folder), "--no-progress"]
    # With its timeout, a receiver ends by itself even if the demo is killed.
    command += ["--controller", url, "--interface", _INTERFACE, "--timeout", str(_START_SECONDS)]
    # `-m` imports from the working folder, where a checkout called shufflecast may be in the way.
    process = subprocess.Popen(
        command, cwd=folder.parent, stdout=subprocess.DEVNULL, start_new_session=True
    )
    try:
        yield process
    finally:
        process.terminate()
        try:
            process.wait(_EXIT_SECONDS)
        except subprocess.TimeoutExpired:
            process.kill()
            process.wait()


def _wait_until_joined(
    group: shufflecast.Group, processes: list[subprocess.Popen[bytes]]
) -> list[shufflecast.Member]:
    deadline = time.monotonic() + _START_SECONDS
    while all(process.poll() is None for process in processes):
        with contextlib.suppress(DeadlineError):
            return wait_for_receivers(group, len(processes), timeout=0.2)
        if time.monotonic() > deadline:
            raise DeadlineError(f"the receivers did not start within {_START_SECONDS:g} s")
    raise ShufflecastError("a receiver ended before the transfer began")


def _hops(group: shufflecast.Group) -> list[Hop]:
    """Which way the last bytes went to each receiver."""
    ways: dict[tuple[int, bool], list[int]] = {}
    for id, member in sorted(group.stats().members.items()):
        multicast = member.via_multicast if member.via else member.multicast
        ways.setdefault((member.via or group.member_id, multicast), []).append(id)
    return [Hop(source, multicast, tuple(to)) for (source, multicast), to in ways.items()]


def _compare(original: Path, copies: list[Path]) -> int:
    expected = _checksum(original)
    say(f"BLAKE3 {expected}  {original.name}")
    wrong = 0
    for copy in copies:
        checksum = _checksum(copy)
        wrong += checksum != expected
        say(f"BLAKE3 {checksum}  {copy.parent.name}: {'ok' if checksum == expected else 'DIFFERS'}")
    if wrong:
        warn(f"shufflecast demo: {wrong} of {len(copies)} copies differ from the original")
        return 1
    say("all checksums match")
    return 0


def _checksum(path: Path) -> str:
    digest = blake3.blake3()
    with path.open("rb") as file:
        while block := file.read(_BLOCK):
            digest.update(block)
    return digest.hexdigest()
