"""The plugin's use of Spark's block manager, in one JVM."""

import os
import subprocess
from pathlib import Path

from shufflecast_spark import jar
from tests.conftest import require

require("java", modules=["pyspark"])


def test_a_piece_that_spark_removes_at_the_same_moment_is_no_fault(tmp_path):
    home, built = jar.find_spark_home(), tmp_path / "removals.jar"
    jar._compile(
        [*jar.SOURCES.glob("*.java"), Path(__file__).with_name("Removals.java")], home, built
    )
    command = [home / "bin" / "spark-submit", "--master", "local[1]"]
    command += ["--conf", "spark.ui.enabled=false"]
    command += ["--class", "shufflecast.spark.Removals", built]
    local = {**os.environ, "SPARK_LOCAL_IP": "127.0.0.1"}
    done = subprocess.run(command, env=local, capture_output=True, text=True, timeout=240)
    assert done.returncode == 0, done.stderr
    removed_by_spark, left = map(int, done.stdout.split())
    assert removed_by_spark > 0
    assert left == 0
