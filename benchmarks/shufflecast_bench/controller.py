"""The controller under load: 1,000 members with their leases, join latency, and failover.

Every member is the SDK's own `Membership`, with its own thread and connection, but without a
transport. The members share the controller's machine, and so compete with it for the processors.
"""

import argparse
import gc
import multiprocessing
import os
import resource
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

import psutil
from prometheus_client.parser import text_string_to_metric_families

from shufflecast.controller import Controller
from shufflecast.controller.stores.etcd_gateway import EtcdGateway
from shufflecast.errors import ControllerError
from shufflecast.membership.client import Client
from shufflecast.membership.lease import Membership
from shufflecast.membership.sessions import DirectSession
from shufflecast.roster import Contact
from shufflecast_bench import units
from shufflecast_bench.errors import BenchmarkError
from shufflecast_bench.figures import error_bars, interleave, spread, summarize, table

CONTACT = Contact("node-0123.cluster:45678", "127.0.0.1", 40001, 40002, 1500)
SMALL_GROUP = 8
MEMBERS_PER_PROCESS = 250
JOINS_AT_ONCE_PER_PROCESS = 16
STEP_SECONDS = 60
FAULTS = {"killed": signal.SIGKILL, "frozen": signal.SIGSTOP}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """The flags of ``shufflecast-bench controller``."""
    parser.add_argument("--members", type=units.count, help="default 1000, or 48 with --quick")
    parser.add_argument("--group-size", type=units.count, help="default: all in one group")
    parser.add_argument("--hold", type=units.count, help="seconds to hold the leases; default 15")
    parser.add_argument("--joins", type=units.count, help="joins to time at each load; default 7")
    parser.add_argument("--failovers", type=int, help="of each kind; default 3, and 0 for none")


def needs_lab(args: argparse.Namespace) -> bool:
    """Everything runs on loopback."""
    return False


def run(args: argparse.Namespace) -> dict[str, Any]:
    """Measure each load, then failover, and print the tables."""
    members = args.members or (48 if args.quick else 1000)
    hold = args.hold or (1 if args.quick else 15)
    joins = args.joins or (2 if args.quick else 7)
    failovers = (1 if args.quick else 3) if args.failovers is None else args.failovers
    if failovers > 0 and not shutil.which("etcd"):
        raise BenchmarkError("failover needs etcd: install etcd-server, or pass --failovers 0")
    _, most_descriptors = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_descriptors, most_descriptors))

    loads = [
        _measure_load(SMALL_GROUP, SMALL_GROUP, min(hold, 4), joins),
        _measure_load(members, min(members, args.group_size or members), hold, joins),
    ]
    _print_loads(loads)
    failover_seconds = _measure_failovers(failovers) if failovers > 0 else {}
    if failover_seconds:
        rows = [[fault, spread(took, 1)] for fault, took in failover_seconds.items()]
        print(f"\n{table(['primary', 'until a join succeeds, s'], rows)}")
    return {
        "loads": loads,
        "failover_seconds": failover_seconds,
        "failed": any(load["expired"] or load["held"] != load["members"] for load in loads),
    }


def plot(result: dict[str, Any], axes: Any) -> None:
    """Join latency at each load."""
    latencies = [load["join_ms"] for load in result["loads"]]
    names = [f"{load['members']} in groups of {load['group_size']}" for load in result["loads"]]
    axes.bar(names, [each["median"] for each in latencies], yerr=error_bars(latencies))
    axes.set(title="Join latency at the controller", xlabel="members held", ylabel="ms")


def _print_loads(loads: Sequence[dict[str, Any]]) -> None:
    header = ["members", "group size", "all joined, s", "expired", "CPU, %", "memory, MiB"]
    rows = [
        [
            load["members"],
            load["group_size"],
            f"{load['gather_seconds']:.1f}",
            load["expired"],
            round(100 * load["cpu_share"]),
            f"{load['memory_bytes'] / 2**20:.0f}",
            spread(load["join_ms"]),
            spread(load["known_ms"]),
        ]
        for load in loads
    ]
    print(table([*header, "one more join, ms", "known to all, ms"], rows), flush=True)


@dataclass(frozen=True)
class _Child:
    """A process that runs until the block ends, and reports through a pipe."""

    pid: int
    pipe: Connection

    def report(self) -> Any:
        try:
            if self.pipe.poll(STEP_SECONDS):
                return self.pipe.recv()
        except EOFError:
            raise BenchmarkError("a process of the benchmark ended early") from None
        raise BenchmarkError(f"a process of the benchmark was silent for {STEP_SECONDS} s")


@contextmanager
def _child(target: Callable[..., None], *arguments: object) -> Iterator[_Child]:
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    process = context.Process(target=target, args=(theirs, *arguments), daemon=True)
    with theirs:
        process.start()
    try:
        yield _Child(process.pid or 0, ours)
    finally:
        process.kill()
        process.join()
        ours.close()


def _serve(pipe: Connection, options: dict[str, Any]) -> None:
    with Controller(**options) as controller:
        pipe.send(controller.url)
        pipe.poll(None)


def _hold_places(pipe: Connection, url: str, places: Sequence[tuple[str, int]]) -> None:
    # Real members have a process each. With hundreds in one, the collector's walks over all their
    # rosters and the threads' requests for the interpreter lock would be most of the work.
    gc.disable()
    sys.setswitchinterval(0.25)
    client = Client(url)

    def join(place: tuple[str, int]) -> Membership:
        membership = Membership(client, place[0], CONTACT, place[1])
        membership.start(lambda roster: None)
        return membership

    pipe.send("ready")
    pipe.recv()
    with ThreadPoolExecutor(JOINS_AT_ONCE_PER_PROCESS) as pool:
        memberships = list(pool.map(join, places))
    for membership, (_, size) in zip(memberships, places, strict=True):
        membership.wait_for(size, STEP_SECONDS)
    pipe.send("joined")
    pipe.poll(None)


def _measure_load(members: int, group_size: int, hold: int, joins: int) -> dict[str, Any]:
    places: list[tuple[str, int]] = []
    for first in range(0, members, group_size):
        size = min(group_size, members - first)
        places += [(f"load-{first}", size)] * size
    with ExitStack() as stack:
        folder = stack.enter_context(tempfile.TemporaryDirectory())
        server = stack.enter_context(_child(_serve, {"state": Path(folder, "state.db")}))
        url = server.report()
        holders = [
            stack.enter_context(_child(_hold_places, url, places[i : i + MEMBERS_PER_PROCESS]))
            for i in range(0, members, MEMBERS_PER_PROCESS)
        ]
        gather_seconds = _gather(holders)
        process = psutil.Process(server.pid)
        process.cpu_percent()
        time.sleep(hold)
        cpu_share = process.cpu_percent() / 100
        with Client(url) as client:
            timings = [_time_join(client, places[0][0]) for _ in range(joins)]
        metrics = _read_metrics(url)
        return {
            "members": members,
            "group_size": group_size,
            "hold_seconds": hold,
            "gather_seconds": gather_seconds,
            "held": int(metrics["shufflecast_members"]),
            "expired": int(metrics["shufflecast_expiries_total"]),
            "cpu_share": cpu_share,
            "memory_bytes": process.memory_info().rss,
            "join_ms": summarize(joined * 1000 for joined, _ in timings),
            "known_ms": summarize(known * 1000 for _, known in timings),
        }


def _gather(holders: Sequence[_Child]) -> float:
    """Seconds from the first join until every member has its whole group in its roster."""
    for holder in holders:
        holder.report()
    started = time.perf_counter()
    for holder in holders:
        holder.pipe.send("go")
    for holder in holders:
        holder.report()
    return time.perf_counter() - started


def _time_join(client: Client, group: str) -> tuple[float, float]:
    """Seconds until a newcomer has its place, and until all the others have acknowledged it."""
    # A short pause only: in a large group, the news of the last one's leaving is still spreading.
    time.sleep(0.2)
    started = time.perf_counter()
    membership = Membership(client, group, CONTACT)
    joined = time.perf_counter() - started
    membership.start(lambda roster: None)
    membership.wait_until_known(STEP_SECONDS)
    known = time.perf_counter() - started
    membership.leave()
    return joined, known


def _read_metrics(url: str) -> dict[str, float]:
    with DirectSession(None) as session:
        text = session.get(f"{url}/metrics", timeout=STEP_SECONDS).text
    families = text_string_to_metric_families(text)
    return {sample.name: sample.value for family in families for sample in family.samples}


@contextmanager
def local_etcd(*flags: str, tls_ca_file: Path | None = None) -> Iterator[tuple[str, int]]:
    """Run a one-member etcd on loopback with these extra flags. Gives its URL and process id."""
    with socket.socket() as first, socket.socket() as second:
        first.bind(("127.0.0.1", 0))
        second.bind(("127.0.0.1", 0))
        url = f"{'https' if tls_ca_file else 'http'}://127.0.0.1:{first.getsockname()[1]}"
        peer = f"http://127.0.0.1:{second.getsockname()[1]}"
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        command = ["etcd", "--data-dir", folder, f"--initial-cluster=default={peer}", *flags]
        command += [f"--listen-client-urls={url}", f"--advertise-client-urls={url}"]
        command += [f"--listen-peer-urls={peer}", f"--initial-advertise-peer-urls={peer}"]
        process = stack.enter_context(subprocess.Popen(command, stderr=subprocess.DEVNULL))
        stack.callback(process.kill)
        gateway = EtcdGateway(url, tls_ca_file)
        stack.callback(gateway.close)
        _wait_for_etcd(gateway)
        yield url, process.pid


def _wait_for_etcd(gateway: EtcdGateway) -> None:
    deadline = time.monotonic() + 30
    while True:
        try:
            gateway.call("kv/range", {"key": "AA=="})
            return
        except ControllerError as error:
            if time.monotonic() > deadline:
                raise BenchmarkError(f"etcd did not start: {error}") from error
            time.sleep(0.05)


def _measure_failovers(repeats: int) -> dict[str, Any]:
    seconds: dict[str, list[float]] = {fault: [] for fault in FAULTS}
    with local_etcd() as (etcd, _):
        for number, fault in enumerate(interleave(list(FAULTS), repeats)):
            options = {"etcd": etcd, "etcd_prefix": f"/failover-{number}/"}
            seconds[fault].append(_time_failover(options, FAULTS[fault]))
    return {fault: summarize(samples) for fault, samples in seconds.items()}


def _time_failover(options: dict[str, Any], fault: signal.Signals) -> float:
    """Seconds from the fault until a newcomer is in the group that the primary had made."""
    with _child(_serve, options) as primary:
        primary_url = primary.report()
        with Controller(**options) as backup, Client([primary_url, backup.url]) as client:
            before = Membership(client, "survivor", CONTACT)
            started = time.perf_counter()
            os.kill(primary.pid, fault)
            after = Membership(client, "survivor", CONTACT)
            seconds = time.perf_counter() - started
            after.leave()
            before.leave()
    if after.place.key != before.place.key or before.place.member_id not in after.roster.members:
        raise BenchmarkError("the backup did not take over the primary's group")
    return seconds
