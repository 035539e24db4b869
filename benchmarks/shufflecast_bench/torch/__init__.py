"""The torch.distributed backend against gloo, and a model's weights against one TCP flow."""

from shufflecast_bench.torch.command import CASES, add_arguments, plot, run

__all__ = ["CASES", "add_arguments", "plot", "run"]
