"""TPC-H's tables and queries, and DuckDB's answers to judge Spark's by."""

from __future__ import annotations

import importlib.resources
import math
import os
import shutil
import subprocess
import sys
from collections.abc import Sequence
from decimal import Decimal
from pathlib import Path
from typing import Any

import duckdb

from shufflecast_bench.errors import BenchmarkError

TABLES = ("customer", "lineitem", "nation", "orders", "part", "partsupp", "region", "supplier")
Row = tuple[Any, ...]


def generate(folder: Path, scale: float) -> None:
    """Write each table as a Parquet file."""
    search = os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", "")])
    program = shutil.which("tpchgen-cli", path=search)
    if program is None:
        raise BenchmarkError("tpchgen-cli is not installed: install the SDK with its bench extra")
    # Spark splits a file between tasks only at row groups.
    options = ["--row-group-bytes", "1MB", "--output-dir", str(folder), "--quiet"]
    subprocess.run([program, "parquet", "-s", str(scale), *options], check=True)


def queries() -> dict[int, str]:
    """The 22 queries by number, from DuckDB's extension."""
    package = importlib.resources.files("duckdb_extension_tpch")
    extension = package / "extensions" / f"v{duckdb.__version__}" / "tpch.duckdb_extension"
    if not extension.is_file():
        raise BenchmarkError(f"duckdb-extension-tpch does not match duckdb {duckdb.__version__}")
    with duckdb.connect() as database:
        database.load_extension(str(extension))
        return dict(database.sql("SELECT query_nr, query FROM tpch_queries()").fetchall())


def answers(folder: Path, texts: dict[int, str]) -> dict[int, list[Row]]:
    """What DuckDB answers on the files in `folder`."""
    with duckdb.connect() as database:
        for table in TABLES:
            database.read_parquet(str(folder / f"{table}.parquet")).create_view(table)
        return {number: database.sql(text).fetchall() for number, text in texts.items()}


def mismatch(rows: Sequence[Row], expected: Sequence[Row]) -> str | None:
    """The first difference between two answers, or None. Rows that tie may come in any order."""
    if len(rows) != len(expected):
        return f"{len(rows)} rows, not {len(expected)}"
    for row, other in zip(sorted(rows, key=_key), sorted(expected, key=_key), strict=True):
        if len(row) != len(other) or not all(map(_equal, row, other)):
            return f"{row}, not {other}"
    return None


def _key(row: Row) -> list[str]:
    """In every TPC-H answer, the columns that are not fractions tell the rows apart."""
    return [str(cell) for cell in row if not isinstance(cell, (float, Decimal))]


def _equal(cell: Any, other: Any) -> bool:
    # Spark rounds a quotient of decimals to six places, where DuckDB gives a float.
    if isinstance(other, float) and isinstance(cell, (float, Decimal)):
        return math.isclose(cell, other, rel_tol=1e-12, abs_tol=1e-6)
    return bool(cell == other)
