"""Puts the plugin into a PySpark session, and reads its counters."""

from __future__ import annotations

import json
import logging
import os
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from shufflecast import InvalidArgumentError
from shufflecast_spark import jar, options

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

_log = logging.getLogger("shufflecast")


@dataclass(frozen=True)
class Stats:
    """Totals since the application started. Broadcasts under the threshold count nowhere."""

    multicast_bytes: int = 0
    """Bytes that the driver multicast, once for all executors."""
    fallback_bytes: int = 0
    """Bytes that executors fetched by torrent, summed over them."""
    delivered_bytes: int = 0
    """Bytes that executors got from their helpers, summed over them."""
    unicast_bytes: int = 0
    """Bytes relayed to executors that multicast does not reach, summed over them."""
    repair_bytes: int = 0
    """Bytes that were multicast again after a loss."""
    broadcasts: int = 0
    """How many broadcasts were made."""
    broadcast_bytes: int = 0
    """Their size, serialized and compressed."""
    reads: int = 0
    """How often an executor needed a broadcast whose value it did not hold."""
    read_seconds: float = 0.0
    """How long those reads waited for the pieces, summed. Deserialization is not included."""
    executors: int = 0
    """The executors that are in the group now."""
    reasons: tuple[str, ...] = ()
    """Each reason for which torrent was used."""


def enable(builder: SparkSession.Builder) -> SparkSession.Builder:
    """Make the session that `builder` creates send its large broadcasts by multicast.

    Returns the builder. The job's own `spark.plugins` and `spark.jars` are kept, wherever they
    are set. If the plugin cannot be used, one warning says why and the session is a stock one.
    """
    if not hasattr(builder, "getOrCreate") or not hasattr(builder, "_options"):
        raise InvalidArgumentError(
            f"enable takes SparkSession.builder, before getOrCreate, not a {type(builder).__name__}"
        )
    create = builder.getOrCreate

    # The job's properties are complete only at this call: more may follow enable(), and those
    # of spark-submit and spark-defaults.conf are known to the JVM alone.
    def create_with_plugin() -> SparkSession:
        if refusal := _install(builder):
            _log.warning("Broadcasting by torrent: %s", refusal)
        return create()

    builder.getOrCreate = create_with_plugin  # type: ignore[method-assign]
    return builder


def _install(builder: SparkSession.Builder) -> str | None:
    """Add the plugin to the builder and to the driver's class path, or say what prevents it."""
    from py4j.protocol import Py4JError
    from pyspark import SparkConf, SparkContext

    chosen = {key: str(value) for key, value in builder._options.items()}
    if _uses_connect(chosen):
        return "with Spark Connect, start the server with the options of `shufflecast-spark`"
    if running := SparkContext._active_spark_context:
        if _report(running):
            return None
        return "Spark was running before enable(); stop it first, or use `shufflecast-spark`"
    SparkContext._ensure_initialized(conf=SparkConf().setAll(list(chosen.items())))
    existing = {**dict(SparkConf().getAll()), **chosen}
    jvm: Any = SparkContext._jvm
    try:
        path = jar.build(Path(jvm.System.getenv("SPARK_HOME") or jar.find_spark_home()))
        loader = jvm.Thread.currentThread().getContextClassLoader()
        loader.addURL(jvm.java.net.URL(path.as_uri()))
    except (jar.BuildError, Py4JError) as error:
        return str(error)
    # The class is now sure to load, and a plugin starts before any executor can.
    builder.config("spark.plugins", options.joined(existing.get("spark.plugins"), options.PLUGIN))
    builder.config(map=dict(options.pythons(existing)))
    return None


def _uses_connect(properties: dict[str, str]) -> bool:
    return (
        "spark.remote" in properties
        or properties.get("spark.api.mode", "").lower() == "connect"
        or "SPARK_REMOTE" in os.environ
        or "SPARK_CONNECT_MODE_ENABLED" in os.environ
    )


def _report(context: Any) -> str | None:
    """The counters as JSON, from the driver's JVM."""
    from py4j.java_gateway import JavaClass

    plugin = context._jsc and getattr(context._jvm, options.PLUGIN)
    return plugin.stats() if isinstance(plugin, JavaClass) else None


def _remote_report(spark: SparkSession) -> str | None:
    """The same from a Connect server. Over VALUES the query needs no executor."""
    from pyspark.errors import AnalysisException

    try:
        [[report]] = spark.sql(
            f"SELECT java_method('{options.PLUGIN}', 'stats') FROM VALUES (1)"
        ).collect()
    except AnalysisException as error:
        if "UNEXPECTED_CLASS_TYPE" not in str(error):
            raise
        return None
    return None if report in (None, "null") else str(report)


def stats(spark: SparkSession) -> Stats:
    """The plugin's counters for a running session. Without the plugin, `reasons` says so."""
    if not type(spark).__module__.startswith("pyspark.sql"):
        raise InvalidArgumentError(f"stats takes a SparkSession, not a {type(spark).__name__}")
    if type(spark).__module__.startswith("pyspark.sql.connect"):
        report = _remote_report(spark)
    else:
        report = _report(spark.sparkContext)
    if not report:
        return Stats(reasons=("the plugin is not running in this session",))
    values = json.loads(report)
    values["read_seconds"] = values.pop("read_nanoseconds", 0) / 1e9
    values["reasons"] = tuple(values["reasons"])
    # A server, or the jar that is installed in Spark, may be of a later release.
    return Stats(**{key: value for key, value in values.items() if key in Stats.__annotations__})
