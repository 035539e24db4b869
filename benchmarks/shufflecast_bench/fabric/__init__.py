"""The Shufflecast fabric: measured on Open vSwitch, and its failure results computed."""

from shufflecast_bench.fabric.command import add_arguments, needs_lab, plot, run

__all__ = ["add_arguments", "needs_lab", "plot", "run"]
