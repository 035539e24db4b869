import shlex
import sys
from pathlib import Path

import pytest

from shufflecast_spark import jar
from tests.release import release_env


@pytest.fixture(scope="session")
def own_jar(tmp_path_factory):
    path = tmp_path_factory.mktemp("own") / "own.jar"
    jar._compile([Path(__file__).with_name("Own.java")], jar.find_spark_home(), path)
    return path


@pytest.fixture
def old_python(tmp_path):
    """A Python in which the last release is installed."""
    path = tmp_path / "old-python"
    command = ["env", f"PYTHONPATH={release_env()['PYTHONPATH']}", sys.executable]
    path.write_text(f'#!/bin/sh\nexec {shlex.join(command)} "$@"\n')
    path.chmod(0o755)
    return path


@pytest.fixture
def spark_home(tmp_path, monkeypatch):
    """A Spark that may be changed, made of links to the real one."""
    monkeypatch.delenv("SPARK_CONF_DIR", raising=False)
    real, home = jar.find_spark_home(), tmp_path / "spark"
    (home / "jars").mkdir(parents=True)
    for path in [real / "bin", real / "python", *(real / "jars").glob("*.jar")]:
        (home / path.relative_to(real)).symlink_to(path)
    return home
