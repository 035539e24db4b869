"""What is measured on the testbed. Each trial checks every byte that it sends."""

from __future__ import annotations

import contextlib
import random
import subprocess
import sys
import time
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass

from shufflecast.controller.openflow import open_driver
from shufflecast.fabric import format_fabric
from shufflecast_bench.errors import BenchmarkError
from shufflecast_bench.fabric.testbed import FabricLab
from shufflecast_bench.fabric.traffic import TIMEOUT, Party, Tap, Transfer, together

EVERYONE = range(16)
# ToR 0 reaches ToR 1, and through it ToRs 6 and 7, by way of relay 4.
CUT_RELAY, HOST_BEHIND_IT = 4, 15


@dataclass(frozen=True)
class Disruption:
    """A transfer that met a fault, and the seconds that the fault took to repair."""

    transfer: Transfer
    outage: float


def payload_for(lab: FabricLab, seconds: float) -> bytes:
    """Random bytes that fill one of the lab's links for this long."""
    assert lab.link.rate is not None
    return random.Random(0).randbytes(round(lab.link.rate / 8 * seconds))


def pair_of_parties(first: int, second: int) -> list[list[int]]:
    """Two groups that share no server, led by a server under each of these ToRs.

    Each has one member under every ToR, so both trees are in full use.
    """
    groups = []
    for place, tor in enumerate((first, second)):
        sender = 2 * tor + place
        groups.append([sender, *(host for host in EVERYONE[place::2] if host != sender)])
    return groups


def send_at_once(
    lab: FabricLab, tors: tuple[int, int], payload: bytes, *, take_turns: bool = False
) -> list[Transfer]:
    """A server under each of two ToRs sends to seven others."""
    one, other = pair_of_parties(*tors)
    with (
        Party(lab, one, take_turns=take_turns) as first,
        Party(lab, other, take_turns=take_turns) as second,
    ):
        return together(
            lambda: first.transfer(one[0], payload), lambda: second.transfer(other[0], payload)
        )


@contextlib.contextmanager
def under_way(lab: FabricLab, party: Party, payload: bytes) -> Iterator[Future[Transfer]]:
    """Start a transfer from host 0, and enter once its multicast flows at the far end."""
    with ThreadPoolExecutor(1) as pool:
        with Tap(lab.hosts[HOST_BEHIND_IT]) as tap:
            transfer = pool.submit(party.transfer, 0, payload)
            for _ in range(len(payload) // lab.link.mtu // 10):
                if tap.next_packet(TIMEOUT) is None:
                    raise BenchmarkError("no multicast crossed the fabric")
        yield transfer


def cut_relay(lab: FabricLab, party: Party, seconds: float) -> Disruption:
    """Cut a relay in mid-transfer. The outage is the longest silence on a link behind it."""
    with (
        under_way(lab, party, payload_for(lab, seconds)) as transfer,
        Tap(lab.hosts[HOST_BEHIND_IT]) as tap,
        ThreadPoolExecutor(1) as pool,
    ):
        silence = pool.submit(tap.longest_silence, 0.6 * seconds)
        with lab.cut(CUT_RELAY):
            disruption = Disruption(transfer.result(), silence.result())
    lab.wait_for_failed_relays([])
    return disruption


def kill_primary(lab: FabricLab, party: Party, seconds: float) -> Disruption:
    """Kill the primary in mid-transfer. The outage ends when a new group has its rules."""
    primary = lab.wait_for_primary()
    with under_way(lab, party, payload_for(lab, seconds)) as transfer:
        killed = time.monotonic()
        lab.controllers[primary].kill()
        with Party(lab, [2, 13]) as newcomers:
            outage = time.monotonic() - killed
            group = newcomers.members[2].address
            if not all(group in "".join(lab.rules(tor)) for tor in (1, 6)):
                raise BenchmarkError("the backup answered a join before the switches forwarded")
    lab.controllers[primary].wait()
    lab.restart_controller(primary)
    return Disruption(transfer.result(), outage)


def join_times(lab: FabricLab) -> list[float]:
    """The seconds of each `shufflecast.join`, as a group grows from 1 to 16 members."""
    times = []
    with Party(lab, []) as party:
        for host in EVERYONE:
            started = time.monotonic()
            party.join(host)
            times.append(time.monotonic() - started)
    return times


def rule_update_times(repeats: int) -> dict[str, list[float]]:
    """The seconds from a change of listeners to the last barrier, with the driver alone."""
    with FabricLab(controllers=0) as lab, lab.switch.enter():
        file = lab.folder / "fabric.toml"
        file.write_text(format_fabric(lab.fabric))
        driver = open_driver(file)
        driver.start({}, frozenset(), lambda status: None)
        try:
            lab.wait_for_rules()
            times: dict[str, list[float]] = {"one switch": [], "eight switches": []}
            for repeat in range(repeats):
                for number, (name, tors) in enumerate(zip(times, (1, 8), strict=True), 1):
                    hosts = lab.hosts[repeat % 2 : 2 * tors : 2]
                    started = time.monotonic()
                    driver.update({f"239.192.0.{number}": frozenset(h.address for h in hosts)})
                    times[name].append(time.monotonic() - started)
                    time.sleep(0.01)
        finally:
            driver.stop()
    return times


def plan_time() -> float:
    """The seconds that the whole command takes to plan 1,024 ToRs."""
    command = [sys.executable, "-m", "shufflecast", "plan", "4", "4", "--json"]
    started = time.monotonic()
    subprocess.run(command, stdout=subprocess.DEVNULL, check=True, timeout=TIMEOUT)
    return time.monotonic() - started
