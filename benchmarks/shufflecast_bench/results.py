"""Saved results: what a benchmark returned, with its command, date and machine under ``run``."""

import json
import shlex
from collections.abc import Sequence
from datetime import datetime, timezone
from pathlib import Path
from typing import Any

from shufflecast_bench import machine
from shufflecast_bench.errors import BenchmarkError

FORMAT = 1


def check_writable(path: Path) -> None:
    """Fail before a long run, not after it, if its result could not be saved."""
    path.parent.mkdir(parents=True, exist_ok=True)
    existed = path.exists()
    path.open("a").close()
    if not existed:
        path.unlink()


def save(path: Path, result: dict[str, Any], arguments: Sequence[str]) -> None:
    """Write ``result``, which ``shufflecast-bench`` with these ``arguments`` measured."""
    run = {
        "format": FORMAT,
        "benchmark": arguments[0],
        "command": shlex.join(["shufflecast-bench", *arguments]),
        "date": datetime.now(timezone.utc).date().isoformat(),
        "machine": machine.describe(),
    }
    path.write_text(json.dumps({**result, "run": run}, indent=1) + "\n")


def load(path: Path) -> dict[str, Any]:
    """Read a file that :func:`save` wrote."""
    try:
        result: dict[str, Any] = json.loads(path.read_text())
        version = result["run"]["format"]
    except (ValueError, KeyError, TypeError) as error:
        raise BenchmarkError(f"{path} is not a result of shufflecast-bench") from error
    if version != FORMAT:
        raise BenchmarkError(f"{path} has format {version}; this release reads format {FORMAT}")
    return result
