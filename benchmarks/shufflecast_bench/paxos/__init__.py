"""Paxos latency: multicast against unicast, PySyncObj and etcd.

One client writes 1-byte values, one at a time, to 3, 5 and 7 acceptors, each on its own host.
"""

from shufflecast_bench.paxos.command import CASES, add_arguments, plot, run

__all__ = ["CASES", "add_arguments", "plot", "run"]
