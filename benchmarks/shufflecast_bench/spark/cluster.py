"""A standalone Spark cluster in the lab: master and driver on host 0, a worker on each other."""

from __future__ import annotations

import os
import secrets
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Mapping
from pathlib import Path

import pyspark

from shufflecast_bench.errors import BenchmarkError
from shufflecast_bench.lab import Host, Lab
from shufflecast_bench.spark.application import Application, log_tail

_MASTER_PORT = 7077
_START_SECONDS = 180
# All these JVMs share a few cores, on which the optimising compiler and parallel collectors of
# each would take more time than they save. The first flag alone would shrink the code cache.
_LIGHT_JVM = "-XX:TieredStopAtLevel=1 -XX:ReservedCodeCacheSize=240m -XX:+UseSerialGC"
_ENCRYPTION = {
    "spark.authenticate": "true",
    "spark.network.crypto.enabled": "true",
    "spark.io.encryption.enabled": "true",
}


class Cluster:
    """One single-core worker a host. Its processes end with the lab, which must close first.

    An `encrypted` one has Spark's authentication and its RPC and I/O encryption on.
    """

    def __init__(self, lab: Lab, folder: Path, *, encrypted: bool = False) -> None:
        secured = {**_ENCRYPTION, "spark.authenticate.secret": secrets.token_hex(32)}
        self._security = secured if encrypted else {}
        self.head, *self.workers = lab.hosts
        self.url = f"spark://{self.head.address}:{_MASTER_PORT}"
        self.folder = folder
        self._home = Path(pyspark.__file__).parent
        master = self._start(self.head, "master.Master", "--port", str(_MASTER_PORT))
        for host in self.workers:
            work = str(folder / host.name / "work")
            self._start(host, "worker.Worker", "-c", "1", "-m", "16g", "-d", work, self.url)
        self._await(master)

    def application(
        self,
        properties: Mapping[str, str] | None = None,
        *,
        executors: int | None = None,
        plugin: bool = True,
    ) -> Application:
        """Start a driver, and return once it has `executors` executors (by default, all)."""
        count = executors or len(self.workers)
        defaults = {**self.properties(), "spark.cores.max": str(count)}
        with self.head.enter():
            return Application(
                {**defaults, **(properties or {})},
                Path(tempfile.mkdtemp(prefix="driver-", dir=self.folder)),
                environment=self.environment(self.head),
                executors=count,
                plugin=plugin,
            )

    def properties(self) -> dict[str, str]:
        """What any job needs to run on this cluster."""
        return {
            **self._security,
            "spark.master": self.url,
            "spark.driver.host": self.head.address,
            "spark.driver.extraJavaOptions": _LIGHT_JVM,
            "spark.executor.extraJavaOptions": _LIGHT_JVM,
            "spark.scheduler.minRegisteredResourcesRatio": "1",
            "spark.scheduler.maxRegisteredResourcesWaitingTime": f"{_START_SECONDS}s",
            "spark.ui.enabled": "false",
            "spark.ui.showConsoleProgress": "false",
            # By default each small task would allocate and clear pages of up to 64 MiB.
            "spark.buffer.pageSize": "2m",
        }

    def environment(self, host: Host) -> dict[str, str]:
        """The variables that make a Spark process belong to `host`."""
        scratch = self.folder / host.name / "local"
        scratch.mkdir(parents=True, exist_ok=True)
        core = next((self._home / "jars").glob("spark-core_*.jar"))
        daemon = {**self._security, "spark.master.rest.enabled": "false"}
        return {
            **os.environ,
            "SPARK_HOME": str(self._home),
            "SPARK_SCALA_VERSION": core.name.removeprefix("spark-core_").partition("-")[0],
            "SPARK_LOCAL_IP": host.address,
            "SPARK_LOCAL_HOSTNAME": host.address,
            "SPARK_LOCAL_DIRS": str(scratch),
            "SPARK_DAEMON_JAVA_OPTS": " ".join(
                [_LIGHT_JVM, *(f"-D{k}={v}" for k, v in daemon.items())]
            ),
            "SPARK_LAUNCHER_OPTS": _LIGHT_JVM,
            "PYSPARK_PYTHON": sys.executable,
        }

    def _start(self, host: Host, role: str, *arguments: str) -> subprocess.Popen[bytes]:
        command = [str(self._home / "bin" / "spark-class"), f"org.apache.spark.deploy.{role}"]
        with open(self.folder / f"{host.name}.log", "wb") as log:
            return host.popen(
                [*command, "--host", host.address, *arguments],
                env=self.environment(host),
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
            )

    def _await(self, master: subprocess.Popen[bytes]) -> None:
        deadline = time.monotonic() + _START_SECONDS
        while time.monotonic() < deadline and master.poll() is None:
            with self.head.enter(), socket.socket() as probe:
                if probe.connect_ex((self.head.address, _MASTER_PORT)) == 0:
                    return
            time.sleep(0.2)
        log = log_tail(self.folder / f"{self.head.name}.log")
        raise BenchmarkError(f"the Spark master did not start:\n{log}")
