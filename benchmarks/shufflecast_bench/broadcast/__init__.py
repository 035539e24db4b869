"""One sender to many hosts: the SDK against a TCP chain, udpcast and bare UDP, interleaved."""

from shufflecast_bench.broadcast.cases import CASES
from shufflecast_bench.broadcast.command import add_arguments, needs_lab, run
from shufflecast_bench.broadcast.summary import plot

__all__ = ["CASES", "add_arguments", "needs_lab", "plot", "run"]
