"""Spark's online LDA on 20 Newsgroups, which broadcasts its whole model every iteration."""

from __future__ import annotations

import argparse
import pickle
import statistics
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pyspark.ml.linalg import SparseVector
from pyspark.sql import SparkSession

from shufflecast_bench import figures, newsgroups, units
from shufflecast_bench.errors import BenchmarkError
from shufflecast_bench.spark import contest, needs_lab

__all__ = ["CASES", "add_arguments", "needs_lab", "plot", "run"]

CASES = {"lda": [], "lda-14-workers": ["--workers", "14", "--repeats", "3"]}

_SEED = 20
_BATCH_SHARE = 0.05
_COMMONEST_WORDS_DROPPED = 100
# Partial sums reach the driver in any order, so the last digits differ between any two runs.
TOLERANCE = 1e-6


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """The flags of `shufflecast-bench lda`."""
    contest.add_arguments(parser, rate="200Mbit", repeats=2)
    parser.add_argument("--workers", type=units.count, default=7, help="executors (default 7)")
    parser.add_argument("--topics", type=units.count, default=100, help="default 100")
    parser.add_argument("--words", type=units.count, default=65536, help="default 65536")


def count_words(documents: Sequence[str], words: int) -> list[SparseVector]:
    """Each document's counts of the `words` most frequent words, stop words aside."""
    counts = [Counter(document.split()) for document in documents]
    frequency = Counter(word for count in counts for word in count)
    ranked = [word for word, _ in frequency.most_common()][_COMMONEST_WORDS_DROPPED:]
    if len(ranked) < words:
        raise BenchmarkError(f"the corpus has {len(ranked)} words, not {words}")
    index = {word: place for place, word in enumerate(ranked[:words])}
    return [
        SparseVector(words, {index[word]: n for word, n in count.items() if word in index})
        for count in counts
    ]


def train(
    spark: SparkSession,
    vectors: list[SparseVector],
    topics: int,
    partitions: int,
    transports: Sequence[str],
) -> tuple[list[contest.Sample], NDArray[np.float64]]:
    """Run one seeded iteration for each of `transports`. Returns their samples and the topics."""
    context: Any = spark.sparkContext
    rows = context.parallelize([(vector,) for vector in vectors], partitions)
    frame: Any = spark.createDataFrame(rows, ["features"])
    # LDA.run is a loop over optimizer.next(). Making that loop here lets each iteration be timed
    # alone and have a transport of its own.
    packages = context._jvm.org.apache.spark
    companion = getattr(getattr(packages.ml.clustering, "LDA$"), "MODULE$")
    corpus = companion.getOldDataset(frame._jdf, "features")
    corpus.localCheckpoint()  # Or else every task would carry its documents from the driver.
    optimizer = packages.mllib.clustering.OnlineLDAOptimizer().setMiniBatchFraction(_BATCH_SHARE)
    optimizer.initialize(corpus, packages.mllib.clustering.LDA().setK(topics).setSeed(_SEED))
    samples = []
    for transport in transports:
        with contest.measuring(spark, transport) as sample:
            optimizer.next()
        samples.append(sample)
    corpus.unpersist(True)
    model = optimizer.getLDAModel(context._gateway.new_array(context._jvm.double, 0))
    pickled = packages.mllib.api.python.SerDe.dumps(model.topicsMatrix())
    return samples, pickle.loads(pickled, encoding="bytes").toArray()


def difference(topics: NDArray[np.float64], reference: NDArray[np.float64]) -> float:
    """The largest relative difference between two models' word weights, which are positive."""
    return float(np.max(np.abs(topics - reference) / reference))


def run(args: argparse.Namespace) -> dict[str, Any]:
    """Train with the transports in turn, then again on stock Spark, and compare the topics."""
    documents = newsgroups.documents()
    workers, topics, words, repeats = args.workers, args.topics, args.words, args.repeats
    if args.quick:
        documents, workers, topics, words, repeats = documents[::10], 2, 20, 16384, 1
    vectors = count_words(documents, words)
    setting = contest.setting(args)
    print(
        f"{len(vectors)} documents, {topics} topics, {words} words, {workers} workers; "
        f"links: {setting['links']}",
        flush=True,
    )
    names = contest.transports(args)
    # The first iteration loads and compiles code everywhere, and is not counted.
    transports = ["multicast", *figures.interleave(names, repeats)]
    properties = {
        "spark.driver.memory": "4g",
        "spark.driver.maxResultSize": "0",
        "spark.executor.memory": "1500m",
        # MLlib's BLAS uses Java's vector API, which crawls without the optimising compiler.
        "spark.driver.extraJavaOptions": "-XX:+UseSerialGC",
        "spark.executor.extraJavaOptions": "-XX:+UseSerialGC",
    }
    job = (vectors, topics, workers, transports)
    with contest.application(args, workers, properties) as driver:
        samples, model = driver.call(train, *job)
        driver.restart({**properties, "spark.master": "local[*]"}, executors=0, plugin=False)
        apart = difference(model, driver.call(train, *job)[1])
    iterations = list(zip(transports, samples, strict=True))[1:]
    times = contest.summarize(
        {name: [run for used, run in iterations if used == name] for name in names}
    )
    size = statistics.median(run["broadcast_bytes"] for _, run in iterations)
    rows = [
        [number, name, f"{run['read']:.2f}", f"{run['total']:.2f}"]
        for number, (name, run) in enumerate(iterations, 2)
    ]
    print(figures.table(["iteration", "transport", "read, s", "total, s"], rows))
    print(f"\n{size / 1e6:.1f} MB an iteration\n{contest.table(times)}")
    same = apart <= TOLERANCE
    print(f"\nThe topics {'equal' if same else 'DIFFER FROM'} stock Spark's: {apart:.1e} apart")
    return {
        **setting,
        "workers": workers,
        "documents": len(vectors),
        "topics": topics,
        "words": words,
        "model_bytes": size,
        "iterations": [{"transport": name, **run} for name, run in iterations],
        "times": times,
        "difference_from_stock": apart,
        "failed": not same,
    }


def plot(result: dict[str, Any], axes: Any) -> None:
    """An iteration's read time and total time."""
    groups = {
        label: {name: times[key] for name, times in result["times"].items()}
        for key, label in (("read", "broadcast read"), ("total", "whole iteration"))
    }
    contest.plot_bars(axes, groups)
    title = f"LDA, {result['model_bytes'] / 1e6:.0f} MB to {result['workers']} workers"
    axes.set(title=f"{title}, {result['links']}", ylabel="seconds")
