"""Groups and TCP flows that share links: who gets how much, and how soon.

Each flow has a sender host of its own and all flows go to the same receiver hosts, so the links
that they share are the switch's ports towards those receivers.
"""

from shufflecast_bench.concurrent.command import CASES, add_arguments, run
from shufflecast_bench.concurrent.summary import plot

__all__ = ["CASES", "add_arguments", "plot", "run"]
