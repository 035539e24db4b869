"""`shufflecast-bench spark`, and the Spark cluster on which `lda` and `tpch` run as well."""

from shufflecast_bench.spark.contest import needs_lab
from shufflecast_bench.spark.value import CASES, add_arguments, plot, run

__all__ = ["CASES", "add_arguments", "needs_lab", "plot", "run"]
