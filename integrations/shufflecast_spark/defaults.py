"""A Spark's spark-defaults.conf, and putting the plugin into that Spark for all of its jobs."""

from __future__ import annotations

import os
import re
import tempfile
from collections.abc import Mapping
from pathlib import Path

from shufflecast_spark.jar import INSTALLED

_BEGIN = "# Begin Shufflecast. `shufflecast-spark --uninstall` removes these lines.\n"
_END = "# End Shufflecast.\n"
_OURS = re.compile(rb"^# Begin Shufflecast\..*?^# End Shufflecast\.[ \t\r]*\n?", re.M | re.S)


def path(spark_home: Path) -> Path:
    """The file that `spark-submit` reads."""
    return Path(os.environ.get("SPARK_CONF_DIR") or spark_home / "conf", "spark-defaults.conf")


def _content(spark_home: Path) -> bytes:
    return path(spark_home).read_bytes() if path(spark_home).is_file() else b""


def read(spark_home: Path) -> dict[str, str]:
    """The site's own properties, which options on the command line would replace."""
    text = _OURS.sub(b"", _content(spark_home)).decode(errors="replace")
    text = re.sub(r"\\\n[ \t]*", "", re.sub(r"\r\n?", "\n", text))
    pairs = re.findall(r"^[ \t]*(spark\.[^\s=:]+)[ \t]*[=:]?[ \t]*(.*?)[ \t]*$", text, re.MULTILINE)
    return {key: re.sub(r"\\(.)", r"\1", value) for key, value in pairs}


def lines(properties: Mapping[str, str]) -> str:
    """The properties in the file's form."""
    return "".join(f"{key} {value}\n".replace("\\", "\\\\") for key, value in properties.items())


def install(spark_home: Path, jar: Path, properties: Mapping[str, str]) -> None:
    """Copy the jar among Spark's own, and put the properties above the site's, which then win."""
    ours = (_BEGIN + lines(properties) + _END).encode()
    _replace(spark_home / INSTALLED, jar.read_bytes())
    _replace(path(spark_home), ours + _OURS.sub(b"", _content(spark_home)))


def uninstall(spark_home: Path) -> bool:
    """Undo `install`. Returns whether there was anything to undo."""
    rest, found = _OURS.subn(b"", _content(spark_home))
    if found:
        _replace(path(spark_home), rest)
    had_jar = (spark_home / INSTALLED).exists()
    (spark_home / INSTALLED).unlink(missing_ok=True)
    return had_jar or bool(found)


def _replace(target: Path, content: bytes) -> None:
    """Jobs of any user may be starting, and none may find half a file, or one it cannot read."""
    target = target.resolve()
    if not target.parent.exists():
        target.parent.mkdir()
        target.parent.chmod(0o755)
    with tempfile.TemporaryDirectory(dir=target.parent, prefix=".shufflecast-") as scratch:
        draft = Path(scratch, target.name)
        draft.write_bytes(content)
        draft.chmod(0o644)
        if target.exists():
            old = target.stat()
            os.chown(draft, old.st_uid, old.st_gid)
            draft.chmod(old.st_mode)
        draft.replace(target)
