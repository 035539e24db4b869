"""Building the jar, printing the options and enabling a session. None of it needs a cluster."""

import os
import shlex
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

import shufflecast
import shufflecast_spark
from shufflecast_spark import jar
from shufflecast_spark.__main__ import main
from shufflecast_spark.options import PLUGIN, PYTHON
from tests.conftest import require

require("java", modules=["pyspark"])

ROOT = Path(__file__).parents[2]
OWN_PLUGIN = """
public class OwnPlugin implements org.apache.spark.api.plugin.SparkPlugin {
  public org.apache.spark.api.plugin.DriverPlugin driverPlugin() {
    System.setProperty("own.plugin", "loaded");
    return null;
  }
  public org.apache.spark.api.plugin.ExecutorPlugin executorPlugin() { return null; }
}
"""


def printed_properties(capsys, *arguments):
    assert main(arguments) == 0
    words = shlex.split(capsys.readouterr().out)
    assert set(words[::2]) == {"--conf"}
    return dict(word.split("=", 1) for word in words[1::2])


def test_the_command_prints_a_jar_that_holds_the_plugin(capsys):
    properties = printed_properties(capsys)
    assert properties["spark.plugins"] == PLUGIN
    assert sys.executable in properties[PYTHON].split(",")
    with zipfile.ZipFile(properties["spark.jars"].removeprefix("file://")) as archive:
        assert PLUGIN.replace(".", "/") + ".class" in archive.namelist()


def test_the_command_keeps_the_jobs_plugins_and_jars(capsys, monkeypatch, tmp_path):
    (tmp_path / "spark-defaults.conf").write_text(
        "# spark.plugins no.Such\nspark.plugins = a.One,\\\n  b.Two\nspark.jars\t/site.jar\n"
    )
    monkeypatch.setenv("SPARK_CONF_DIR", str(tmp_path))
    properties = printed_properties(capsys)
    assert properties["spark.plugins"] == f"a.One,b.Two,{PLUGIN}"
    assert properties["spark.jars"].startswith("/site.jar,file:")
    properties = printed_properties(capsys, "--jars", "my job's.jar", "--plugins", PLUGIN)
    assert properties["spark.plugins"] == PLUGIN
    assert properties["spark.jars"].startswith("my job's.jar,file:")


@pytest.mark.parametrize("fault", ["no Spark", "an unknown Spark", "no Java"])
def test_a_failed_build_prints_no_option_and_names_the_cause(fault, capsys, monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    (tmp_path / "jars").mkdir()
    if fault != "no Spark":
        zipfile.ZipFile(tmp_path / "jars" / "spark-core_3-9.0.0.jar", "w").close()
        for pattern in ("janino-*", "commons-compiler-*"):
            [compiler] = (jar.find_spark_home() / "jars").glob(pattern)
            (tmp_path / "jars" / compiler.name).symlink_to(compiler)
    if fault == "no Java":
        monkeypatch.setenv("JAVA_HOME", str(tmp_path))
    assert main(["--spark-home", str(tmp_path)]) == 1
    out, err = capsys.readouterr()
    assert out == ""
    cause = {"no Spark": "found no Spark", "an unknown Spark": "not compile", "no Java": "bin/java"}
    assert cause[fault] in err
    assert not list(tmp_path.glob("shufflecast/*"))


def test_wrong_arguments_are_named():
    with pytest.raises(shufflecast.InvalidArgumentError, match=r"SparkSession\.builder.*not a str"):
        shufflecast_spark.enable("spark://head:7077")
    with pytest.raises(shufflecast.InvalidArgumentError, match="SparkSession, not a NoneType"):
        shufflecast_spark.stats(None)


def test_importing_the_package_loads_no_spark():
    """The helper imports it on machines whose Python may have no pyspark."""
    code = "import sys, shufflecast_spark.helper; sys.exit('pyspark' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True, timeout=60)


def test_sessions_in_one_process(tmp_path):
    """Runs sessions.py, which needs a JVM to itself."""
    (tmp_path / "OwnPlugin.java").write_text(OWN_PLUGIN)
    jar._compile([tmp_path / "OwnPlugin.java"], jar.find_spark_home(), tmp_path / "own.jar")
    (tmp_path / "spark-defaults.conf").write_text(
        f"spark.jars {tmp_path}/own.jar\nspark.ui.enabled false\n"
        "spark.driver.extraJavaOptions -XX:TieredStopAtLevel=1 -XX:+UseSerialGC\n"
    )
    environment = {
        **os.environ,
        "SPARK_CONF_DIR": str(tmp_path),
        "SPARK_LOCAL_IP": "127.0.0.1",
        "SPARK_LOCAL_HOSTNAME": "127.0.0.1",
    }
    done = subprocess.run(
        [sys.executable, "-m", "tests.spark.sessions"],
        env=environment,
        cwd=ROOT,
        capture_output=True,
        text=True,
        timeout=280,
    )
    assert done.returncode == 0, done.stderr[-3000:]
    assert done.stderr.count("a local master has no executors") == 1
    assert done.stderr.count("Spark was running before enable()") == 1
