"""What the Spark benchmarks share: their flags, their cluster and the three transports."""

from __future__ import annotations

import argparse
import contextlib
import dataclasses
import tempfile
import time
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import pyspark
from pyspark.sql import SparkSession

import shufflecast_spark
from shufflecast_bench import figures, units
from shufflecast_bench.errors import BenchmarkError
from shufflecast_bench.lab import Lab
from shufflecast_bench.spark.application import Application
from shufflecast_bench.spark.cluster import Cluster

Sample = dict[str, float]
_SHORTEST = 0.005  # seconds; tables show less as 0.00


def _property(text: str) -> tuple[str, str]:
    key, equals, value = text.partition("=")
    if not key or not equals:
        raise argparse.ArgumentTypeError(f"{text!r} is not KEY=VALUE")
    return key, value


def add_arguments(parser: argparse.ArgumentParser, *, rate: str, repeats: int) -> None:
    """The flags that choose the cluster."""
    parser.add_argument(
        "--rate", type=units.rate, default=rate, help=f"the lab's link rate (default {rate})"
    )
    parser.add_argument(
        "--repeats", type=units.count, default=repeats, help=f"of each transport ({repeats})"
    )
    parser.add_argument(
        "--no-unicast", action="store_true", help="compare with torrent alone, which saves time"
    )
    parser.add_argument(
        "--no-multicast", action="store_true", help="drop all multicast in the lab, as a cloud does"
    )
    parser.add_argument(
        "--encrypt", action="store_true", help="turn Spark's RPC and I/O encryption on in the lab"
    )
    parser.add_argument("--master", help="use this Spark cluster, not the lab")
    parser.add_argument(
        "--conf",
        type=_property,
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="a Spark property; may be repeated",
    )


def needs_lab(args: argparse.Namespace) -> bool:
    """Whether the benchmark builds its own cluster."""
    return not args.master


def transports(args: argparse.Namespace) -> tuple[str, ...]:
    """The values of `spark.shufflecast.transport` to compare."""
    return ("multicast", "torrent") if args.no_unicast else ("multicast", "torrent", "unicast")


@contextlib.contextmanager
def application(
    args: argparse.Namespace, workers: int, properties: Mapping[str, str]
) -> Iterator[Application]:
    """A driver with the plugin and `workers` executors, in the lab or on `--master`."""
    if args.master and (args.no_multicast or args.encrypt):
        raise BenchmarkError("--no-multicast and --encrypt set up the lab: drop them or --master")
    chosen = {**properties, **dict(args.conf)}
    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="shufflecast-")))
        if args.master:
            driver = Application({"spark.master": args.master, **chosen}, folder, executors=workers)
        else:
            lab = stack.enter_context(Lab(workers + 1, rate=args.rate))
            for host in lab.hosts if args.no_multicast else ():
                stack.enter_context(host.block_multicast())
            driver = Cluster(lab, folder, encrypted=args.encrypt).application(chosen)
        yield stack.enter_context(driver)


def setting(args: argparse.Namespace) -> dict[str, Any]:
    """What a result says about where it was measured."""
    links = "the cluster's own" if args.master else units.format_rate(args.rate)
    links += ", no multicast" * args.no_multicast + ", encrypted" * args.encrypt
    return {"spark": pyspark.__version__, "links": links}


@contextlib.contextmanager
def measuring(spark: SparkSession, transport: str) -> Iterator[Sample]:
    """Broadcast by `transport` within the block, at whose end the sample is filled in.

    `read` is the time for which an executor waited for broadcast pieces, on average.
    """
    spark.sparkContext.setLocalProperty("spark.shufflecast.transport", transport)
    sample: Sample = {}
    before = shufflecast_spark.stats(spark)
    began = time.perf_counter()
    yield sample
    sample["total"] = time.perf_counter() - began
    after = shufflecast_spark.stats(spark)
    for field in dataclasses.fields(after):
        if field.name not in ("executors", "reasons"):
            sample[field.name] = getattr(after, field.name) - getattr(before, field.name)
    if transport == "multicast" and sample["fallback_bytes"]:
        raise BenchmarkError(f"multicast fell back to torrent: {'; '.join(after.reasons)}")
    sample["read"] = sample.pop("read_seconds") / max(after.executors, 1)


def summarize(samples: Mapping[str, Sequence[Sample]]) -> dict[str, dict[str, figures.Summary]]:
    """Each transport's read time and total time."""
    return {
        transport: {key: figures.summarize(run[key] for run in runs) for key in ("read", "total")}
        for transport, runs in samples.items()
    }


def gain(times: Mapping[str, Any], key: str, peer: str) -> float | None:
    """How many times as fast as `peer` multicast was, or None if it took no time to compare."""
    ours = times["multicast"][key]["median"]
    return float(times[peer][key]["median"] / ours) if ours >= _SHORTEST else None


def table(times: Mapping[str, Any]) -> str:
    """A summary's transports, side by side."""
    rows = []
    for transport in times:
        row = [transport]
        for key in ("read", "total"):
            ratio = gain(times, key, transport) if transport != "multicast" else None
            row += [figures.spread(times[transport][key], 2), f"{ratio:.2f}x" if ratio else "-"]
        rows.append(row)
    return figures.table(["transport", "read, s", "gain", "total, s", "gain"], rows)


def plot_bars(axes: Any, groups: Mapping[str, Mapping[str, figures.Summary]]) -> None:
    """One bar a transport for each named group of summaries."""
    names = list(next(iter(groups.values())))
    width = 0.8 / len(names)
    for place, transport in enumerate(names):
        bars = [group[transport] for group in groups.values()]
        axes.bar(
            [index + (place + 0.5) * width - 0.4 for index in range(len(bars))],
            [bar["median"] for bar in bars],
            width,
            yerr=figures.error_bars(bars),
            label=transport,
        )
    axes.set_xticks(range(len(groups)), list(groups))
    axes.legend()
