"""Times each query by each transport, and checks every answer against DuckDB's."""

from __future__ import annotations

import argparse
import itertools
import statistics
import tempfile
from pathlib import Path
from typing import Any

from pyspark.sql import SparkSession

from shufflecast_bench import figures, units
from shufflecast_bench.errors import BenchmarkError
from shufflecast_bench.spark import contest
from shufflecast_bench.spark.application import Application
from shufflecast_bench.tpch import data

CASES = {
    "tpch": [],
    "tpch-7-workers": [
        *("--workers", "7", "--scale", "0.2", "--threshold", "64MiB"),
        *("--repeats", "1", "--no-unicast"),
    ],
}

_Samples = dict[str, list[contest.Sample]]


def _scale(text: str) -> float:
    if not 0.01 <= float(text) <= 100_000:
        raise argparse.ArgumentTypeError(f"{text!r} is not a scale factor from 0.01 to 100000")
    return float(text)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """The flags of `shufflecast-bench tpch`."""
    contest.add_arguments(parser, rate="200Mbit", repeats=3)
    parser.add_argument("--workers", type=units.count, default=3, help="executors (default 3)")
    parser.add_argument("--scale", type=_scale, default=0.3, help="scale factor (default 0.3)")
    parser.add_argument(
        "--threshold",
        type=units.size,
        default="96MiB",
        help="spark.sql.autoBroadcastJoinThreshold (default 96MiB)",
    )
    parser.add_argument(
        "--queries", type=int, nargs="+", choices=range(1, 23), metavar="N", help="default: all"
    )
    parser.add_argument(
        "--data",
        type=Path,
        metavar="DIR",
        help="where to put the tables for the run; every executor must see it at this path",
    )


def open_tables(spark: SparkSession, folder: Path) -> None:
    """Make each table a view."""
    for table in data.TABLES:
        spark.read.parquet(f"file://{folder / table}.parquet").createOrReplaceTempView(table)


def ask(spark: SparkSession, text: str, transport: str) -> tuple[contest.Sample, list[data.Row]]:
    """Run one query."""
    with contest.measuring(spark, transport) as sample:
        rows = spark.sql(text).collect()
    return sample, [tuple(row) for row in rows]


def _measure(
    driver: Application,
    number: int,
    text: str,
    expected: list[data.Row],
    names: tuple[str, ...],
    repeats: int,
) -> _Samples:
    samples: _Samples = {name: [] for name in names}
    # The first run compiles the query's code and is not counted. Later ones still get a little
    # faster, so the transport that goes first changes from query to query.
    first = number % len(names)
    order = names[first:] + names[:first]
    for place, transport in enumerate(["multicast", *figures.interleave(order, repeats)]):
        sample, rows = driver.call(ask, text, transport)
        if wrong := data.mismatch(rows, expected):
            raise BenchmarkError(f"query {number} by {transport} differs from DuckDB: {wrong}")
        if place:
            samples[transport].append(sample)
    return samples


def _describe(number: int, samples: _Samples) -> dict[str, Any]:
    sizes = [run["broadcast_bytes"] for runs in samples.values() for run in runs]
    return {
        "query": number,
        "broadcast_bytes": statistics.median(sizes),
        "times": contest.summarize(samples),
    }


def _totals(measured: list[_Samples], repeats: int) -> dict[str, dict[str, figures.Summary]]:
    """The sum over the queries, for each repeat."""

    def add_up(name: str, repeat: int) -> contest.Sample:
        return {key: sum(each[name][repeat][key] for each in measured) for key in ("read", "total")}

    return contest.summarize(
        {name: [add_up(name, repeat) for repeat in range(repeats)] for name in measured[0]}
    )


def _like_runs(query: dict[str, Any]) -> list[list[float]]:
    """The times of runs that did the same. Without a large broadcast, all transports do."""
    groups = [times["total"]["samples"] for times in query["times"].values()]
    return groups if query["broadcast_bytes"] else [list(itertools.chain(*groups))]


def judge(queries: list[dict[str, Any]]) -> tuple[float | None, list[int]]:
    """The noise, and the queries that multicast slows by more than it, against torrent.

    The noise is the share by which two like runs of a query differ, nine times in ten at most.
    It is None if there are no such runs.
    """
    gaps = sorted(
        max(pair) / min(pair) - 1
        for query in queries
        for seconds in _like_runs(query)
        for pair in itertools.combinations(seconds, 2)
    )
    if not gaps:
        return None, []
    noise = gaps[len(gaps) * 9 // 10]
    gains = {query["query"]: contest.gain(query["times"], "total", "torrent") for query in queries}
    return noise, [number for number, gain in gains.items() if gain and 1 / gain - 1 > noise]


def _table(queries: list[dict[str, Any]]) -> str:
    columns = [(key, name) for key in ("read", "total") for name in queries[0]["times"]]
    rows = [
        [
            query["query"],
            f"{query['broadcast_bytes'] / 1e6:.1f}",
            *(figures.spread(query["times"][name][key], 2) for key, name in columns),
        ]
        for query in queries
    ]
    return figures.table(["query", "MB", *(f"{key}, {name}" for key, name in columns)], rows)


def run(args: argparse.Namespace) -> dict[str, Any]:
    """Generate the tables, and run the queries one after another."""
    if args.master and not args.data:
        raise BenchmarkError("with --master, give --data: a folder that every executor can read")
    workers, scale, repeats, numbers = args.workers, args.scale, args.repeats, args.queries
    if args.quick:
        workers, scale, repeats, numbers = 2, 0.05, 1, numbers or [3, 9, 13]
    texts = {n: text for n, text in data.queries().items() if not numbers or n in numbers}
    setting, names = contest.setting(args), contest.transports(args)
    print(f"TPC-H at scale {scale:g}, {workers} workers; links: {setting['links']}", flush=True)
    properties = {
        "spark.driver.memory": "4g",
        "spark.executor.memory": "2g",
        "spark.sql.autoBroadcastJoinThreshold": str(args.threshold),
        "spark.sql.shuffle.partitions": str(workers),
        # Even small tables are then split between all executors, as large ones would be.
        "spark.sql.files.openCostInBytes": "64k",
    }
    with tempfile.TemporaryDirectory(prefix="tpch-", dir=args.data) as name:
        folder = Path(name).absolute()
        folder.chmod(0o755)  # Executors may run as another user.
        data.generate(folder, scale)
        expected = data.answers(folder, texts)
        with contest.application(args, workers, properties) as driver:
            driver.call(open_tables, folder)
            measured = {}
            for number, text in texts.items():
                measured[number] = _measure(driver, number, text, expected[number], names, repeats)
                sample = measured[number]["multicast"][-1]
                print(
                    f"query {number}: {sample['broadcast_bytes'] / 1e6:.1f} MB broadcast, "
                    f"{sample['total']:.1f} s; every answer equals DuckDB's",
                    flush=True,
                )
    queries = [_describe(number, samples) for number, samples in measured.items()]
    times = _totals(list(measured.values()), repeats)
    print(f"\nSeconds\n{_table(queries)}\n\nAll queries\n{contest.table(times)}")
    noise, slower = judge(queries)
    if noise is not None:
        print(f"\nNoise: {noise:.0%}. Slower than by torrent beyond it: {slower or 'no query'}")
    return {
        **setting,
        "workers": workers,
        "scale": scale,
        "threshold": args.threshold,
        "queries": queries,
        "times": times,
        "noise": noise,
        "slower_queries": slower,
    }


def plot(result: dict[str, Any], axes: Any) -> None:
    """Each query's running time."""
    groups = {
        str(query["query"]): {name: times["total"] for name, times in query["times"].items()}
        for query in result["queries"]
    }
    contest.plot_bars(axes, groups)
    title = f"TPC-H at scale {result['scale']:g}, {result['workers']} workers, {result['links']}"
    axes.set(title=title, xlabel="query", ylabel="seconds")
