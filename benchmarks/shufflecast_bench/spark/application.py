"""A Spark driver in a process of its own, which runs the functions that it is sent.

A process can start only one JVM, and it must be on the driver's host. This module is both ends:
`Application` starts it as a program, and the two exchange pickles over a socket pair.
"""

from __future__ import annotations

import contextlib
import socket
import subprocess
import sys
import time
import traceback
from collections.abc import Callable, Mapping
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any, Concatenate, ParamSpec, TypeVar

from pyspark.sql import SparkSession

import shufflecast_spark
from shufflecast_bench.errors import BenchmarkError

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")
_JOIN_SECONDS = 180


def log_tail(path: Path) -> str:
    """The end of a log, for an error message."""
    return "\n".join(path.read_text(errors="replace").splitlines()[-20:])


class Application:
    """A running driver. Its output is in the file `log`."""

    def __init__(
        self,
        properties: Mapping[str, str],
        folder: Path,
        *,
        environment: Mapping[str, str] | None = None,
        executors: int = 1,
        plugin: bool = True,
    ) -> None:
        self.log = folder / "driver.log"
        ours, theirs = socket.socketpair()
        with theirs, open(self.log, "wb") as log:
            self._process = subprocess.Popen(
                [sys.executable, "-c", f"import {__name__} as m; m._serve({theirs.fileno()})"],
                pass_fds=[theirs.fileno()],
                env=environment,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
            )
        self._connection = Connection(ours.detach())
        self._folder = folder
        try:
            self.restart(properties, executors=executors, plugin=plugin)
        except BaseException:
            self.close()
            raise

    def restart(self, properties: Mapping[str, str], *, executors: int, plugin: bool) -> None:
        """Replace the session with a new one in the same JVM, and wait for its executors."""
        warehouse = {"spark.sql.warehouse.dir": str(self._folder / "warehouse")}
        self._request(None, ({**warehouse, **properties}, plugin), {})
        if plugin:
            self.call(await_executors, executors)

    def call(
        self,
        job: Callable[Concatenate[SparkSession, _Arguments], _Result],
        *args: _Arguments.args,
        **kwargs: _Arguments.kwargs,
    ) -> _Result:
        """Run `job(spark, ...)` in the driver. It must be a function that the driver can import."""
        result: _Result = self._request(job, args, kwargs)
        return result

    def close(self) -> None:
        """Stop the session and the driver."""
        self._connection.close()
        try:
            self._process.wait(30)
        except subprocess.TimeoutExpired:
            self._process.kill()
            self._process.wait()

    def __enter__(self) -> Application:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _request(self, *request: object) -> Any:
        try:
            self._connection.send(request)
            failure, result = self._connection.recv()
        except (EOFError, OSError):
            raise BenchmarkError(f"the Spark driver ended:\n{log_tail(self.log)}") from None
        if failure:
            raise BenchmarkError(f"the Spark job failed:\n{failure}")
        return result


def await_executors(spark: SparkSession, count: int) -> None:
    """Wait until `count` executors can receive multicast."""
    deadline = time.monotonic() + _JOIN_SECONDS
    before = shufflecast_spark.stats(spark)
    while (now := shufflecast_spark.stats(spark)).executors < count:
        if time.monotonic() > deadline or (now.reasons and not before.broadcasts):
            reasons = "; ".join(now.reasons) or "the cluster has no more"
            raise BenchmarkError(f"{now.executors} of {count} executors joined: {reasons}")
        time.sleep(0.1)


def _open_session(properties: Mapping[str, str], plugin: bool) -> SparkSession:
    builder = SparkSession.Builder().appName("shufflecast-bench").config(map=dict(properties))
    return (shufflecast_spark.enable(builder) if plugin else builder).getOrCreate()


def _serve(descriptor: int) -> None:
    connection: Connection[Any, Any] = Connection(descriptor)
    with contextlib.ExitStack() as session, contextlib.suppress(EOFError, BrokenPipeError):
        while True:
            job, args, kwargs = connection.recv()
            result = failure = None
            try:
                if job is None:
                    session.close()
                    spark = session.enter_context(_open_session(*args))
                else:
                    result = job(spark, *args, **kwargs)
            except Exception:
                failure = traceback.format_exc()
            connection.send((failure, result))
