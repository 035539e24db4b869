"""The Spark properties that switch the plugin on, merged with those that a job already has."""

from __future__ import annotations

import os
import sys
from collections.abc import Mapping
from pathlib import Path

from shufflecast_spark import jar

PLUGIN = "shufflecast.spark.ShufflecastPlugin"
PYTHON = "spark.shufflecast.python"
# java/Loader.java says why the plugin is started as a metrics source.
LOADER = {"spark.metrics.conf.driver.source.shufflecast.class": "shufflecast.spark.Loader"}


def joined(*lists: str | None, separator: str = ",") -> str:
    """One list with each item of the `lists`, once."""
    items = (item.strip() for text in lists for item in (text or "").split(separator))
    return separator.join(dict.fromkeys(item for item in items if item))


def pythons(existing: Mapping[str, str]) -> dict[str, str]:
    """What each machine tries in turn: the job's own Python, this one's path, then PATH's."""
    own = existing.get("spark.pyspark.python") or os.environ.get("PYSPARK_PYTHON")
    return {PYTHON: existing.get(PYTHON) or joined(own, sys.executable, "python3")}


def class_path(existing: Mapping[str, str], plugin: Path, spark_home: Path) -> dict[str, str]:
    """The jar for the driver, in the property that a job is least likely to set as well."""
    if jar.spark_version(spark_home).startswith("3."):
        key, default = "spark.driver.extraClassPath", ""
    else:
        # Spark adds this one to the job's extraClassPath. Some releases give it a default.
        key = "spark.driver.defaultExtraClassPath"
        default = "hive-jackson/*" if (spark_home / "hive-jackson").is_dir() else ""
    return {key: joined(existing.get(key, default), str(plugin), separator=os.pathsep)}
