"""Paxos latency: multicast against unicast, PySyncObj and etcd.

One client writes values, one at a time and then pipelined, to acceptors on hosts of their own.
"""

from shufflecast_bench.paxos.command import CASES, add_arguments, plot, run

__all__ = ["CASES", "add_arguments", "plot", "run"]
