"""The Spark properties that switch the plugin on, merged with those that a job already has."""

from __future__ import annotations

import os
import sys
from collections.abc import Mapping
from pathlib import Path

PLUGIN = "shufflecast.spark.ShufflecastPlugin"
PYTHON = "spark.shufflecast.python"


def _joined(*lists: str | None) -> str:
    items = (item.strip() for text in lists for item in (text or "").split(","))
    return ",".join(dict.fromkeys(item for item in items if item))


def plugin_properties(existing: Mapping[str, str], jar: Path) -> dict[str, str]:
    """The properties to set, given the job's `existing` ones."""
    # Executors try these in turn: the job's own Python, this one's path, then whatever is on PATH.
    pythons = _joined(
        existing.get("spark.pyspark.python") or os.environ.get("PYSPARK_PYTHON"),
        sys.executable,
        "python3",
    )
    return {
        "spark.plugins": _joined(existing.get("spark.plugins"), PLUGIN),
        "spark.jars": _joined(existing.get("spark.jars"), jar.as_uri()),
        PYTHON: existing.get(PYTHON) or pythons,
    }
