"""`shufflecast-spark`: prints the options that put the plugin into any Spark job."""

from __future__ import annotations

import argparse
import os
import re
import shlex
import sys
from collections.abc import Sequence
from pathlib import Path

from shufflecast_spark import jar
from shufflecast_spark.options import plugin_properties


def _defaults(spark_home: Path) -> dict[str, str]:
    """The properties of spark-defaults.conf, which options on the command line would replace."""
    path = Path(os.environ.get("SPARK_CONF_DIR") or spark_home / "conf", "spark-defaults.conf")
    if not path.is_file():
        return {}
    text = re.sub(r"\\\n[ \t]*", "", path.read_text(errors="replace"))
    pairs = re.findall(r"^[ \t]*(spark\.[^\s=:]+)[ \t]*[=:]?[ \t]*(.*?)[ \t]*$", text, re.MULTILINE)
    return {key: re.sub(r"\\(.)", r"\1", value) for key, value in pairs}


def main(argv: Sequence[str] | None = None) -> int:
    """Print the options, quoted for a shell. Returns the exit status."""
    parser = argparse.ArgumentParser(
        prog="shufflecast-spark",
        description="Print the spark-submit options that send a job's broadcasts by multicast.",
        epilog="example: spark-submit $(shufflecast-spark) --master spark://head:7077 job.jar",
    )
    parser.add_argument("--jars", help="the job's own jars, separated by commas")
    parser.add_argument("--plugins", help="the job's own spark.plugins, separated by commas")
    parser.add_argument(
        "--spark-home", type=Path, help="the Spark to build for (default: SPARK_HOME, or pyspark)"
    )
    parser.add_argument(
        "--properties", action="store_true", help="print lines for spark-defaults.conf instead"
    )
    args = parser.parse_args(argv)
    try:
        home = args.spark_home or jar.find_spark_home()
        existing = _defaults(home)
        path = jar.build(home)
    except (jar.BuildError, OSError) as error:
        # Nothing goes to standard output, so the job around $(...) runs on stock Spark.
        print(f"shufflecast-spark: {error}", file=sys.stderr)
        return 1
    own = {"spark.jars": args.jars, "spark.plugins": args.plugins}
    existing.update({key: value for key, value in own.items() if value is not None})
    properties = plugin_properties(existing, path)
    if args.properties:
        print("\n".join(f"{key} {value}" for key, value in properties.items()))
    else:
        print(" ".join(f"--conf {shlex.quote(f'{k}={v}')}" for k, v in properties.items()))
    return 0


if __name__ == "__main__":
    sys.exit(main())
