"""``shufflecast-bench lab``: run any command on the hosts of a lab that lasts as long as it."""

import argparse
import contextlib
import os
import secrets
import shlex
import subprocess
import sys
import threading
from collections.abc import Iterator, Sequence
from typing import IO

import shufflecast
from shufflecast_bench import figures, units
from shufflecast_bench.errors import LabError
from shufflecast_bench.lab import Host, Lab, Node, flags

_DEFAULT_HOSTS = 4


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the flags."""
    parser.epilog = (
        "The command finds a running controller in SHUFFLECAST_CONTROLLER, its host's number in "
        "LAB_HOST, and all the hosts' addresses in LAB_ADDRESSES."
    )
    parser.add_argument("--hosts", type=units.count, help=f"how many (default: {_DEFAULT_HOSTS})")
    flags.add_link_flags(parser, rate="1Gbit")
    parser.add_argument("--racks", type=units.count, help="spread the hosts over this many racks")
    parser.add_argument("--uplink", help="a rack's uplink rate (default: that of one host)")
    parser.add_argument("--loss", type=units.share, help="random loss at each host, such as 1%%")
    parser.add_argument(
        "--fabric", action="store_true", help="use the Open vSwitch testbed as the network"
    )
    parser.add_argument(
        "--once",
        action="store_true",
        help="run the command once, on the switch and with this terminal, for a shell or a "
        "launcher; `$LAB_ON_2 COMMAND` then runs COMMAND on host 2",
    )
    parser.add_argument("command", nargs=argparse.REMAINDER, metavar="-- COMMAND")


@contextlib.contextmanager
def _network(args: argparse.Namespace) -> Iterator[tuple[Node, Sequence[Host], dict[str, str]]]:
    """The switch, the hosts, and the variables that lead to their controller."""
    if args.fabric:
        from shufflecast_bench.fabric.testbed import FabricLab

        flags.refuse(args, ["hosts", "queue", "burst", "mtu", "racks", "uplink"], "with --fabric")
        with FabricLab(rate=args.rate) if args.rate else FabricLab() as testbed:
            yield testbed.switch, testbed.hosts, testbed.environment
        return
    if not args.racks:
        flags.refuse(args, ["uplink"], "without --racks")
    count, links = args.hosts or _DEFAULT_HOSTS, flags.link_options(args)
    with Lab(count, racks=args.racks or 1, uplink=args.uplink, **links) as lab:
        token = secrets.token_hex()
        with lab.switch.enter():
            controller = shufflecast.Controller(f"{lab.switch.address}:0", token=token)
        with controller:
            variables = {"SHUFFLECAST_CONTROLLER": controller.url, "SHUFFLECAST_TOKEN": token}
            yield lab.switch, lab.hosts, variables


def _relay(name: str, output: IO[bytes]) -> None:
    with output:
        for line in output:
            sys.stdout.buffer.write(f"[{name}] ".encode() + line.removesuffix(b"\n") + b"\n")
            sys.stdout.buffer.flush()


def _start_everywhere(
    hosts: Sequence[Host], command: Sequence[str], environment: dict[str, str]
) -> tuple[list[subprocess.Popen[bytes]], list[threading.Thread]]:
    processes = [
        host.popen(
            command,
            env=environment | {"LAB_HOST": str(index)},
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
        )
        for index, host in enumerate(hosts)
    ]
    relays = [
        threading.Thread(target=_relay, args=(host.name, process.stdout), daemon=True)
        for host, process in zip(hosts, processes, strict=True)
    ]
    for relay in relays:
        relay.start()
    return processes, relays


def run(args: argparse.Namespace) -> int:
    """Return the status of the first host whose command failed, or 0."""
    command = args.command[1:] if args.command[:1] == ["--"] else args.command
    if not command:
        raise LabError("give a command to run, as in: shufflecast-bench lab -- ip -brief address")
    with _network(args) as (switch, hosts, variables):
        for host in hosts if args.loss else ():
            host.lose(args.loss)
        environment = {**os.environ, **variables}
        environment["LAB_ADDRESSES"] = " ".join(host.address for host in hosts)
        for index, host in enumerate(hosts):
            environment[f"LAB_ON_{index}"] = shlex.join(host.prefix)
        relays: list[threading.Thread] = []
        if args.once:
            processes = [switch.popen(command, env=environment)]
        else:
            processes, relays = _start_everywhere(hosts, command, environment)
        statuses = [process.wait() for process in processes]
        traffic = [(host.name, host.counters()) for host in hosts]
    # Only now is a child that a command left behind gone, and its end of the pipe with it.
    for relay in relays:
        relay.join()
    rows = [(name, counters.tx_bytes, counters.rx_bytes) for name, counters in traffic]
    print(figures.table(("host", "bytes sent", "bytes received"), rows), file=sys.stderr)
    status = next(filter(None, statuses), 0)
    return status if status >= 0 else 128 - status
