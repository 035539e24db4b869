"""What the tests see of a cluster from outside."""

import contextlib
import dataclasses
import hashlib
import os
import socket
import threading
import time
import zlib

import psutil

import shufflecast_spark

MIB = 1 << 20
_ETH_P_ALL = 3
_SO_RCVBUFFORCE = 33


def processes(host, word=""):
    """The processes on a lab host whose command line holds `word`."""
    namespace = os.stat(host.namespace.path).st_ino
    found = []
    for process in psutil.process_iter():
        try:
            here = os.stat(f"/proc/{process.pid}/ns/net").st_ino == namespace
            if here and any(word in argument for argument in process.cmdline()):
                found.append(process)
        except (OSError, psutil.Error):
            continue
    return found


def eventually(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "the condition did not come true in time"
        time.sleep(0.1)


@contextlib.contextmanager
def capturing(host):
    """Gives a list that fills with the IPv4 packets on a lab host's link, in both directions."""
    packets, done = [], threading.Event()

    def listen():
        while not done.is_set():
            with contextlib.suppress(OSError):  # A timeout, or the lab has gone.
                if (packet := tap.recv(1 << 17))[0] >> 4 == 4:
                    packets.append(packet)

    with host.enter():
        tap = socket.socket(socket.AF_PACKET, socket.SOCK_DGRAM)
    with tap:
        tap.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 64 * MIB)
        with contextlib.suppress(PermissionError):
            tap.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, 64 * MIB)
        tap.bind((host.interface, _ETH_P_ALL))
        tap.settimeout(0.01)
        listener = threading.Thread(target=listen, daemon=True)
        listener.start()
        try:
            yield packets
        finally:
            done.set()
            listener.join(30)


def readable_names(packets):
    """How many of 200 names from all over the tests' joined table show in `packets`."""
    captured = b"".join(packets)
    return sum(name(row)[16:32] in captured for row in range(0, 30_000, 150))


def name(row):
    """What `jobs.names` holds."""
    return hashlib.sha512(b"%d" % row).digest()


def joined_total(rows):
    """What `jobs.adaptive_join` must answer."""
    return 3 * sum(zlib.crc32(name(row)) for row in range(rows))


def places_that_show(cluster, secrets):
    """The command lines, environments and files of a cluster that hold one of `secrets`."""
    texts = {}
    for host in (cluster.head, *cluster.workers):
        for process in processes(host):
            with contextlib.suppress(psutil.NoSuchProcess):
                texts[process] = str([process.cmdline(), process.environ()]).encode()
    for path in cluster.folder.rglob("*"):
        with contextlib.suppress(FileNotFoundError, IsADirectoryError):
            texts[path] = path.read_bytes()
    assert len(texts.keys() & cluster.folder.rglob("stderr")) >= len(cluster.workers)
    return [place for place, text in texts.items() if any(secret in text for secret in secrets)]


class Meter:
    """What the plugin's counters and the driver's link have gained since it was made."""

    def __init__(self, cluster, driver):
        self._head, self._driver = cluster.head, driver
        self._stats, self._link = driver.call(shufflecast_spark.stats), cluster.head.counters()

    @property
    def stats(self):
        now = self._driver.call(shufflecast_spark.stats)
        totals = dataclasses.asdict(self._stats)
        del totals["reasons"], totals["executors"]
        return dataclasses.replace(now, **{k: getattr(now, k) - v for k, v in totals.items()})

    @property
    def sent(self):
        return (self._head.counters() - self._link).tx_bytes

    def assert_multicast(self, size):
        """At least `size` bytes left the driver once, and no executor used torrent."""
        eventually(lambda: self.stats.multicast_bytes >= size)
        assert self.stats.reads > 0
        assert self.stats.fallback_bytes == 0, self.stats
        assert self.sent < 2 * self.stats.multicast_bytes + MIB

    def assert_stops_early(self):
        def is_quiet():
            before = self.sent
            time.sleep(0.5)
            return self.sent - before < 50_000

        eventually(is_quiet)
        assert self.stats.fallback_bytes == 0
        assert self.sent < 0.7 * self.stats.broadcast_bytes
