"""Builds the plugin's jar with Janino, the Java compiler inside Spark, so that no JDK is needed."""

from __future__ import annotations

import hashlib
import os
import subprocess
import tempfile
import zipfile
from pathlib import Path

from shufflecast import ShufflecastError

SOURCES = Path(__file__).with_name("java")
INSTALLED = Path("jars", "shufflecast-spark.jar")  # within a Spark's home
_COMPILER = "org.codehaus.commons.compiler.samples.CompilerDemo"
_COMPILE_SECONDS = 180


class BuildError(ShufflecastError, RuntimeError):
    """The plugin could not be compiled against this Spark."""


def find_spark_home() -> Path:
    """The Spark that `spark-submit` would run: SPARK_HOME, or else the installed pyspark."""
    if home := os.environ.get("SPARK_HOME"):
        return Path(home)
    try:
        import pyspark
    except ImportError:
        raise BuildError("found no Spark: set SPARK_HOME or install pyspark") from None
    return Path(pyspark.__file__).parent


def _core(spark_home: Path) -> Path:
    cores = sorted((spark_home / "jars").glob("spark-core_*.jar"))
    if not cores:
        raise BuildError(f"found no Spark at {spark_home}: it has no jars/spark-core_*.jar")
    return cores[0]


def spark_version(spark_home: Path) -> str:
    """The version of the Spark at `spark_home`, such as "3.5.1"."""
    return _core(spark_home).stem.partition("-")[2].partition("-")[2]


def build(spark_home: Path) -> Path:
    """Return the jar for the Spark at `spark_home`, compiling it unless it is in the cache."""
    sources = sorted(SOURCES.glob("*.java"))
    digest = hashlib.sha256(_core(spark_home).name.encode())
    for source in sources:
        digest.update(source.read_bytes())
    try:
        jar = _cache() / f"shufflecast-spark-{digest.hexdigest()[:16]}.jar"
        if not jar.exists():
            _compile(sources, spark_home, jar)
    except (OSError, subprocess.TimeoutExpired) as error:
        raise BuildError(f"could not build the plugin: {error}") from error
    return jar


def _cache() -> Path:
    """The user's cache, or a new private folder where the home is read-only, as in many images."""
    base = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    folder = Path(base, "shufflecast").absolute()
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if os.access(folder, os.W_OK):
            return folder
    except OSError:
        pass
    return Path(tempfile.mkdtemp(prefix="shufflecast-"))


def _compile(sources: list[Path], spark_home: Path, jar: Path) -> None:
    java_home = os.environ.get("JAVA_HOME")
    java = os.path.join(java_home, "bin", "java") if java_home else "java"
    with tempfile.TemporaryDirectory(dir=jar.parent) as scratch:
        classes = Path(scratch, "classes")
        classes.mkdir()
        sparks_own = set((spark_home / "jars").glob("*.jar")) - {spark_home / INSTALLED}
        jars = os.pathsep.join(map(str, sorted(sparks_own)))
        command = [java, "-XX:TieredStopAtLevel=1", "-cp", jars, _COMPILER, "-classpath", jars]
        command += ["-g:source,lines", "-d", str(classes), *map(str, sources)]
        done = subprocess.run(command, capture_output=True, text=True, timeout=_COMPILE_SECONDS)
        if done.returncode != 0:
            complaint = " ".join((done.stderr + done.stdout).strip().splitlines()[:3])
            raise BuildError(
                f"the plugin does not compile against the Spark at {spark_home}: {complaint}"
            )
        draft = Path(scratch, jar.name)
        with zipfile.ZipFile(draft, "w", zipfile.ZIP_DEFLATED) as archive:
            for path in sorted(classes.rglob("*.class")):
                archive.write(path, path.relative_to(classes))
        # Jobs that start together each build one, and none may see half a jar.
        draft.replace(jar)
