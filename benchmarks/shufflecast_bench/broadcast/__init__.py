"""One sender to many hosts: the SDK against TCP, udpcast and bare UDP, interleaved in one run."""

from shufflecast_bench.broadcast.cases import CASES
from shufflecast_bench.broadcast.command import add_arguments, needs_lab, run
from shufflecast_bench.broadcast.summary import plot

__all__ = ["CASES", "add_arguments", "needs_lab", "plot", "run"]
