"""One large Python value, broadcast to clusters of several sizes."""

from __future__ import annotations

import argparse
import random
import time
import zlib
from collections.abc import Sequence
from typing import Any

from pyspark.sql import SparkSession

import shufflecast_spark
from shufflecast_bench import figures, units
from shufflecast_bench.errors import BenchmarkError
from shufflecast_bench.spark import contest
from shufflecast_bench.spark.application import Application

CASES = {
    "spark": [],
    "spark-no-multicast": [
        *("--workers", "7", "--no-unicast", "--no-multicast"),
        *("--small", "16KiB", "64KiB", "256KiB", "1MiB"),
    ],
    "spark-encrypted": ["--workers", "7", "--no-unicast", "--encrypt"],
}

_WARM_UP_BYTES = 4 << 20
_SMALL_REPEATS = 5


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """The flags of `shufflecast-bench spark`."""
    contest.add_arguments(parser, rate="200Mbit", repeats=3)
    parser.add_argument("--size", type=units.size, default="64MiB", help="default 64MiB")
    parser.add_argument(
        "--workers", type=units.count, nargs="+", default=[3, 7], help="cluster sizes (3 7)"
    )
    parser.add_argument(
        "--small",
        type=units.size,
        nargs="+",
        default=[],
        metavar="SIZE",
        help=f"to choose a threshold, also race torrent {_SMALL_REPEATS} times at these sizes",
    )


def read_everywhere(spark: SparkSession, transport: str, size: int, tasks: int) -> contest.Sample:
    """Broadcast `size` incompressible bytes, and check them in a task on each executor."""
    context = spark.sparkContext
    payload = random.Random(size).randbytes(size)
    with contest.measuring(spark, transport) as sample:
        value = context.broadcast(payload)
        one_each = context.parallelize(range(tasks), tasks)
        sums = one_each.map(lambda _: zlib.crc32(value.value)).collect()
    value.destroy(blocking=True)
    if set(sums) != {zlib.crc32(payload)}:
        raise BenchmarkError(f"an executor read a wrong value by {transport}")
    return sample


def shrink(spark: SparkSession, count: int) -> None:
    """Give up all executors but `count`, which is quicker than starting another cluster."""
    context: Any = spark.sparkContext
    helpers = context._jvm.PythonUtils
    scala_context = context._jsc.sc()
    executors = scala_context.getExecutorIds().mkString(",").split(",")
    if len(executors) > count:
        scala_context.killExecutors(helpers.toSeq(executors[count:]))
    for _ in range(600):
        if shufflecast_spark.stats(spark).executors == count:
            time.sleep(2 * (len(executors) > count))  # Their processes are still exiting.
            return
        time.sleep(0.1)
    raise BenchmarkError(f"the cluster did not shrink to {count} executors")


def _compare(
    driver: Application, workers: int, size: int, transports: Sequence[str], repeats: int
) -> dict[str, Any]:
    driver.call(shrink, workers)
    samples: dict[str, list[contest.Sample]] = {name: [] for name in transports}
    for transport in figures.interleave(transports, repeats):
        samples[transport].append(driver.call(read_everywhere, transport, size, workers))
    times = contest.summarize(samples)
    print(f"\n{units.format_size(size)}, {workers} workers\n{contest.table(times)}", flush=True)
    return {"workers": workers, "size": size, "times": times, "samples": samples}


def run(args: argparse.Namespace) -> dict[str, Any]:
    """Measure each cluster size, the largest first."""
    size, sizes, repeats = args.size, sorted(set(args.workers), reverse=True), args.repeats
    if args.quick:
        size, sizes, repeats = 8 << 20, [2], 1
    setting = contest.setting(args)
    print(f"{units.format_size(size)} by sc.broadcast; links: {setting['links']}", flush=True)
    threshold = min(size, 2**20, *args.small)
    properties = {"spark.driver.memory": "2g", "spark.shufflecast.threshold": str(threshold)}
    names = contest.transports(args)
    with contest.application(args, sizes[0], properties) as driver:
        for transport in names:
            driver.call(read_everywhere, transport, _WARM_UP_BYTES, sizes[0])
        small = [_compare(driver, sizes[0], each, names[:2], _SMALL_REPEATS) for each in args.small]
        clusters = [_compare(driver, workers, size, names, repeats) for workers in sizes]
    return {**setting, "size": size, "clusters": clusters[::-1], "small": small}


def plot(result: dict[str, Any], axes: Any) -> None:
    """Read time against the number of workers."""
    groups = {
        str(cluster["workers"]): {name: times["read"] for name, times in cluster["times"].items()}
        for cluster in result["clusters"]
    }
    contest.plot_bars(axes, groups)
    title = f"Spark broadcast of {units.format_size(result['size'])}, {result['links']}"
    axes.set(title=title, xlabel="workers", ylabel="read time, s")
