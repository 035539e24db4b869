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
from shufflecast_spark import defaults, jar
from shufflecast_spark.__main__ import main
from shufflecast_spark.options import LOADER, PLUGIN, PYTHON
from tests.conftest import require

require("java", modules=["pyspark"])

ROOT = Path(__file__).parents[2]


def printed_properties(capsys, *arguments):
    assert main(arguments) == 0
    words = shlex.split(capsys.readouterr().out)
    assert set(words[::2]) == {"--conf"}
    return dict(word.split("=", 1) for word in words[1::2])


def class_path(properties):
    [key] = [key for key in properties if key.endswith("xtraClassPath")]
    return properties[key].split(":")


def test_the_command_prints_a_jar_that_holds_the_plugin(capsys):
    properties = printed_properties(capsys)
    assert LOADER.items() <= properties.items()
    assert not properties.keys() & {"spark.jars", "spark.plugins"}
    assert sys.executable in properties[PYTHON].split(",")
    with zipfile.ZipFile(class_path(properties)[-1]) as archive:
        for name in (PLUGIN, *LOADER.values()):
            assert name.replace(".", "/") + ".class" in archive.namelist()


def test_the_command_keeps_the_sites_class_path_and_the_jobs_own(capsys, monkeypatch, tmp_path):
    (tmp_path / "spark-defaults.conf").write_text(
        "# spark.shufflecast.python no\nspark.driver.extraClassPath = /a.jar:\\\r\n  /lib/*\r\n"
        "spark.driver.defaultExtraClassPath\t/a.jar:/lib/*\n"
    )
    monkeypatch.setenv("SPARK_CONF_DIR", str(tmp_path))
    assert main([]) == 0
    assert "'" not in capsys.readouterr().out  # $(...) would hand the quotes to Spark.
    properties = printed_properties(capsys, "--jars", "my job's.jar", "--plugins", "a.One,b.Two")
    assert class_path(properties)[:-1] == ["/a.jar", "/lib/*"]
    assert sys.executable in properties[PYTHON]
    assert properties["spark.plugins"] == "a.One,b.Two"
    assert properties["spark.jars"].startswith("my job's.jar,file:")
    assert main(["--properties"]) == 0
    (tmp_path / "spark-defaults.conf").write_text(capsys.readouterr().out)
    assert defaults.read(tmp_path) == printed_properties(capsys)


@pytest.mark.parametrize("site", [b"spark.jars /a.jar", b"# caf\xe9\r\nspark.a b\\", b""])
def test_uninstall_undoes_any_number_of_installs(site, spark_home, tmp_path, capsys):
    file, kept = defaults.path(spark_home), tmp_path / "kept-elsewhere.conf"
    file.parent.mkdir()
    file.symlink_to(kept)
    kept.write_bytes(site)
    kept.chmod(0o640)
    for _ in range(2):
        assert main(["--install", "--spark-home", str(spark_home)]) == 0
    assert kept.read_bytes().count(b"shufflecast.spark.Loader\n") == 1
    assert kept.read_bytes().endswith(site)
    assert zipfile.is_zipfile(spark_home / jar.INSTALLED)
    for words in ("Removed", "Not installed"):
        assert main(["--uninstall", "--spark-home", str(spark_home)]) == 0
        assert words in capsys.readouterr().out
    assert (kept.read_bytes(), kept.stat().st_mode & 0o777) == (site, 0o640)
    assert not list(spark_home.rglob("*shufflecast*"))


def test_all_users_can_read_what_is_installed(spark_home):
    before = os.umask(0o077)
    try:
        assert main(["--install", "--spark-home", str(spark_home)]) == 0
    finally:
        os.umask(before)
    made = [spark_home / jar.INSTALLED, defaults.path(spark_home), spark_home / "conf"]
    assert [path.stat().st_mode & 0o777 for path in made] == [0o644, 0o644, 0o755]


def test_install_names_the_lines_that_the_last_release_printed(spark_home, capsys):
    defaults.path(spark_home).parent.mkdir()
    defaults.path(spark_home).write_text(f"spark.plugins {PLUGIN}\n")
    assert main(["--install", "--spark-home", str(spark_home)]) == 0
    assert f"take {PLUGIN} and its jar out" in capsys.readouterr().err


@pytest.mark.parametrize("flag", ["--install", "--uninstall"])
def test_a_folder_without_spark_is_not_changed(flag, tmp_path, capsys):
    assert main([flag, "--spark-home", str(tmp_path)]) == 1
    assert "found no Spark" in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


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


def test_sessions_in_one_process(tmp_path, own_jar, old_python):
    """Runs sessions.py, which needs a JVM to itself."""
    (tmp_path / "spark-defaults.conf").write_text(
        f"spark.jars {own_jar}\nspark.ui.enabled false\n"
        "spark.driver.extraJavaOptions -XX:TieredStopAtLevel=1 -XX:+UseSerialGC\n"
    )
    environment = {
        **os.environ,
        "SPARK_CONF_DIR": str(tmp_path),
        "SPARK_LOCAL_IP": "127.0.0.1",
        "SPARK_LOCAL_HOSTNAME": "127.0.0.1",
    }
    done = subprocess.run(
        [sys.executable, "-m", "tests.spark.sessions", old_python],
        env=environment,
        cwd=ROOT,
        capture_output=True,
        text=True,
        timeout=280,
    )
    assert done.returncode == 0, done.stderr[-3000:]
    assert done.stderr.count("a local master has no executors") == 1
    assert done.stderr.count("Spark was running before enable()") == 1
