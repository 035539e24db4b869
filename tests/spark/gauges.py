"""What the tests see of a cluster from outside."""

import dataclasses
import os
import time

import psutil

import shufflecast_spark

MIB = 1 << 20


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
