"""The hosts that a broadcast runs on, each with its worker: a lab's, or the user's own."""

import argparse
import contextlib
import random
import shlex
import sys
from collections.abc import Iterator
from typing import Any

from shufflecast_bench import units
from shufflecast_bench.broadcast.contenders import Contender
from shufflecast_bench.errors import BenchmarkError
from shufflecast_bench.lab import Lab, flags
from shufflecast_bench.workers import calls
from shufflecast_bench.workers.calls import Worker

_SDK_FLAGS = ("socket_buffer", "encrypt", "congestion", "fec")
_LAB_FLAGS = ("loss", "cut", "blocked", "racks", "segments", "delay", "kill")
# A worker's own timeout explains more, so it gets the time to strike first.
_GRACE_SECONDS = 15


class Cluster:
    """Workers, the sender's first, and a controller for them."""

    def __init__(
        self,
        args: argparse.Namespace,
        workers: list[Worker],
        controller: Worker,
        setting: dict[str, Any],
        lab: Lab | None = None,
    ) -> None:
        self.sender, *self.receivers = workers
        self._lab, self._timeout = lab, args.timeout
        self._size = 0
        self._shuffler = random.Random(1)
        sdk = {name: getattr(args, name) for name in _SDK_FLAGS if getattr(args, name) is not None}
        #: Keywords of ``shufflecast.join``.
        self.join = sdk | calls.start_controller(controller, args.interface)
        hosts = calls.call_all(workers, "describe", interface=args.interface)
        #: The programs that every host has.
        self.programs: set[str] = set.intersection(*(set(host["programs"]) for host in hosts))
        #: What the figures depend on, ready for JSON.
        self.setting: dict[str, Any] = setting | {
            "hosts": len(workers),
            "mtu": min(host["mtu"] for host in hosts),
            "tcp": hosts[0]["tcp"],
            "sdk": sdk,
            "warm": args.warm,
            "series": args.series,
            "submit": args.submit,
            "shuffle": args.shuffle,
        }
        if lab is None:
            self.setting["sender"] = hosts[0]["machine"]

    def allocate(self, size: int) -> None:
        """Give each worker a buffer of ``size`` bytes."""
        self._size = size
        calls.allocate([self.sender, *self.receivers], size, self._timeout)

    def restart(self, workers: list[Worker]) -> None:
        """Replace some of a lab's workers with new processes."""
        for worker in workers:
            worker.restart()
        calls.call_all(workers, "describe", interface=None)
        self.allocate(self._size)

    def receivers_of(self, contender: Contender) -> list[Worker]:
        """Those that ``contender`` sends to, in its order."""
        if contender.scattered and self._lab:
            places = {
                host.name: place for rack in self._lab.racks for place, host in enumerate(rack)
            }
            return sorted(self.receivers, key=lambda worker: places[worker.name])
        return self.receivers[:1] if contender.one_receiver else self.receivers

    def joining_order(self) -> list[Worker]:
        """The order in which to join the next group; empty if it does not matter."""
        everyone = [self.sender, *self.receivers]
        if self.setting["shuffle"]:
            return self._shuffler.sample(everyone, len(everyone))
        return everyone if self.setting.get("kill") else []

    def usage(self, receivers: list[Worker]) -> list[dict[str, float]]:
        """The running totals of the sender and of these ``receivers``."""
        totals = calls.call_all([self.sender, *receivers], "usage")
        if self._lab:
            totals[0]["wire_bytes"] = self._lab.hosts[0].counters().tx_bytes
            if len(self._lab.racks) > 1:
                uplink = self._lab.uplink_counters(0)
                totals[0]["uplink_bytes"] = uplink.tx_bytes + uplink.rx_bytes
        return totals

    @contextlib.contextmanager
    def faults(self, contender: Contender) -> Iterator[None]:
        """Have the receivers lose packets as ``contender`` is to find it."""
        with contextlib.ExitStack() as faults:
            for host in self._lab.hosts[1:] if self._lab else ():
                if self.setting["loss"] and contender.faults != "none":
                    share = self.setting["loss"] if contender.faults == "all" else 0
                    faults.enter_context(host.lose_before_gro(share))
            yield


def _lab_setting(args: argparse.Namespace, hosts: int) -> dict[str, Any]:
    """The flags that shape a lab's network, checked against each other."""
    if hosts < 2:
        raise BenchmarkError("a broadcast needs 2 hosts or more")
    if (args.blocked or 0) >= hosts:
        raise BenchmarkError(f"cannot block {args.blocked} receivers: there are {hosts - 1}")
    if args.racks == 1:
        raise BenchmarkError("--racks needs 2 racks or more")
    if not args.racks:
        flags.refuse(args, ["segments"], "without --racks")
    if args.loss:
        flags.refuse(args, ["cut"], "with --loss, which cuts batches itself")
    if args.kill:
        flags.refuse(args, ["warm"], "with --kill")
        if args.kill >= hosts - 1:
            raise BenchmarkError(
                f"killing {args.kill} of {hosts - 1} receivers leaves none to time"
            )
        if args.rate == units.UNSHAPED:
            raise BenchmarkError("--kill needs a link rate, to tell when halfway is")
    return {"lab": True} | {name: getattr(args, name) or 0 for name in _LAB_FLAGS}


def _prepare(lab: Lab, setting: dict[str, Any]) -> None:
    """Make the network what it is for all contenders, until the lab is closed."""
    for host in lab.hosts:
        # Otherwise a connection would go cold while the other contenders take their turns.
        host.namespace.sysctl("net.ipv4.tcp_slow_start_after_idle", 0)
        if setting["delay"]:
            host.delay(setting["delay"] / 1000)
    for host in lab.hosts[1 : 1 + setting["blocked"]]:
        host.block_multicast()
    for host in lab.hosts[1:] if setting["cut"] else ():
        host.cut_and_rejoin()
    if setting["segments"]:
        lab.confine_multicast()


@contextlib.contextmanager
def in_lab(args: argparse.Namespace) -> Iterator[Cluster]:
    """A new lab's hosts, with the controller on the switch."""
    flags.refuse(args, ["remote_shell", "python", "interface"], "without --ssh")
    count, links = args.hosts or (4 if args.quick else 8), flags.link_options(args)
    setting = links | _lab_setting(args, count)
    with Lab(count, racks=args.racks or 1, **links) as lab, contextlib.ExitStack() as running:
        _prepare(lab, setting)
        controller, *workers = (
            running.enter_context(Worker.on(node, args.timeout + _GRACE_SECONDS))
            for node in (lab.switch, *lab.hosts)
        )
        yield Cluster(args, workers, controller, setting, lab)


@contextlib.contextmanager
def by_remote_shell(args: argparse.Namespace) -> Iterator[Cluster]:
    """The user's hosts, with the controller in a process of its own on the first."""
    flags.refuse(args, ["hosts", "rate", "queue", "burst", "mtu", *_LAB_FLAGS], "with --ssh")
    names = args.ssh.split(",")
    if len(names) < 2 or len(set(names)) < len(names):
        raise BenchmarkError("--ssh needs 2 hosts or more, all different")
    for name in names:
        if not name or name.startswith("-"):
            raise BenchmarkError(f"{name!r} is not a host name")
    shell = shlex.split(args.remote_shell or "ssh")
    remote = shlex.join([args.python or sys.executable, "-m", calls.MODULE])
    with contextlib.ExitStack() as running:
        controller, *workers = (
            running.enter_context(
                Worker(name, [*shell, name, remote], args.timeout + _GRACE_SECONDS)
            )
            for name in (names[0], *names)
        )
        yield Cluster(args, workers, controller, {"lab": False})
