"""`shufflecast-spark`: puts the plugin into one Spark job, or into all the jobs of a Spark."""

from __future__ import annotations

import argparse
import shlex
import sys
from collections.abc import Sequence
from pathlib import Path

from shufflecast_spark import defaults, jar, options


def _parse(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="shufflecast-spark",
        description="Print the spark-submit options that send a job's broadcasts by multicast.",
        epilog="example: spark-submit $(shufflecast-spark) --master spark://head:7077 job.jar",
    )
    parser.add_argument("--jars", help="also print spark.jars, with these jars and the plugin's")
    parser.add_argument("--plugins", help="also print spark.plugins, with these plugins")
    parser.add_argument(
        "--spark-home", type=Path, help="the Spark to build for (default: SPARK_HOME, or pyspark)"
    )
    instead = parser.add_mutually_exclusive_group()
    for flag, meaning in {
        "--properties": "print lines for spark-defaults.conf instead",
        "--install": "turn the plugin on for every job of this Spark",
        "--uninstall": "undo --install",
    }.items():
        instead.add_argument(flag, action="store_true", help=meaning)
    args = parser.parse_args(argv)
    if (args.install or args.uninstall) and (args.jars, args.plugins) != (None, None):
        parser.error("--jars and --plugins are for one job, not for --install or --uninstall")
    return args


def _quoted(word: str) -> str:
    """A bare $(...) passes quotes on, so a class path's stars get none: they match no file."""
    starless = word.replace("*", "")
    return word if shlex.quote(starless) == starless else shlex.quote(word)


def _printed(home: Path, args: argparse.Namespace) -> str:
    existing, path = defaults.read(home), jar.build(home)
    properties = options.LOADER | options.pythons(existing)
    properties |= options.class_path(existing, path, home)
    if args.jars is not None:
        properties["spark.jars"] = options.joined(args.jars, path.as_uri())
    if args.plugins is not None:
        properties["spark.plugins"] = args.plugins
    if args.properties:
        return defaults.lines(properties).rstrip("\n")
    return " ".join(f"--conf {_quoted(f'{k}={v}')}" for k, v in properties.items())


def _install(home: Path) -> str:
    defaults.install(home, jar.build(home), options.LOADER | options.pythons({}))
    return f"Installed in {home / jar.INSTALLED} and {defaults.path(home)}"


def _uninstall(home: Path) -> str:
    jar.spark_version(home)  # A mistyped folder must not pass for a clean one.
    return f"Removed from {home}" if defaults.uninstall(home) else f"Not installed in {home}"


def main(argv: Sequence[str] | None = None) -> int:
    """Print the options, quoted for a shell, or change the Spark. Returns the exit status."""
    args = _parse(argv)
    try:
        home = args.spark_home or jar.find_spark_home()
        if args.install or args.uninstall:
            print(_install(home) if args.install else _uninstall(home))
        else:
            print(_printed(home, args))
        if options.PLUGIN in defaults.read(home).get("spark.plugins", ""):
            print(
                f"shufflecast-spark: take {options.PLUGIN} and its jar out of "
                f"{defaults.path(home)}: there they fail jobs that have jars of their own",
                file=sys.stderr,
            )
    except (jar.BuildError, OSError) as error:
        # Nothing goes to standard output, so the job around $(...) runs on stock Spark.
        print(f"shufflecast-spark: {error}", file=sys.stderr)
        return 1
    return 0


if __name__ == "__main__":
    sys.exit(main())
