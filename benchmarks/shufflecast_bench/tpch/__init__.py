"""`shufflecast-bench tpch`: the 22 TPC-H queries in Spark SQL, with large broadcast joins."""

from shufflecast_bench.spark import needs_lab
from shufflecast_bench.tpch.runs import CASES, add_arguments, plot, run

__all__ = ["CASES", "add_arguments", "needs_lab", "plot", "run"]
