"""``shufflecast-bench files``: its flags, the run that they ask for, and its table and plot."""

import argparse
import contextlib
import sys
import tempfile
from pathlib import Path
from typing import Any

from shufflecast_bench import figures, units
from shufflecast_bench.files import tools, turns
from shufflecast_bench.files.turns import Scenario
from shufflecast_bench.lab import Lab, flags

SCENARIOS = {
    "changed": Scenario(8, 25 * 10**6, "change"),
    "sender-killed": Scenario(1, 200 * 10**6, "sender killed"),
    "receiver-killed": Scenario(1, 200 * 10**6, "receiver killed"),
    "large": Scenario(1, 10**9),
    "small": Scenario(20_000, 3000),
    "many": Scenario(200_000, 3000),
}
_QUICK = {"changed": Scenario(4, 2 * 10**6, "change"), "small": Scenario(200, 3000)}
_LABELS = {"sdk": "Shufflecast", "baseline": "baseline", "rsync": "rsync"}

CASES = {
    "files-again": ["--scenarios=changed,sender-killed,receiver-killed", "--repeats=1"],
    "files-large": ["--scenarios=large"],
    "files-small": ["--scenarios=small", "--repeats=7"],
    "files-many": ["--scenarios=many", "--repeats=1"],
}


def _some_of(choices: dict[str, Any]) -> Any:
    def parse(text: str) -> list[str]:
        for name in (names := text.split(",")):
            if name not in choices:
                raise units.UnitError(f"{name!r} is not one of {', '.join(choices)}")
        return list(dict.fromkeys(names))

    return parse


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the flags."""
    add = parser.add_argument
    for flag, choices in (("--scenarios", SCENARIOS), ("--contenders", _LABELS)):
        summary = f"some of {', '.join(choices)} (default: all that apply)"
        add(flag, type=_some_of(choices), metavar="NAME,...", help=summary)
    add("--baseline", type=Path, metavar="FOLDER", help="a built checkout of another release")
    add("--keep", type=Path, metavar="FOLDER", help="work there, and keep the data for later runs")
    add("--receivers", type=units.count, default=3, help="(default: 3)")
    add("--repeats", type=units.count, help="rounds of all contenders (default: 3)")
    flags.add_link_flags(parser, rate="1Gbit")


def run(args: argparse.Namespace) -> dict[str, Any]:
    """Measure every contender in every scenario, print the table and return the figures."""
    if args.quick:
        flags.refuse(args, ["scenarios"], "with --quick")
    scenarios = _QUICK if args.quick else {n: SCENARIOS[n] for n in args.scenarios or SCENARIOS}
    names = args.contenders or [name for name in _LABELS if name != "baseline" or args.baseline]
    if ("baseline" in names) != bool(args.baseline):
        raise ValueError("--baseline and the contender of that name need each other")
    repeats, links = args.repeats or (1 if args.quick else 3), flags.link_options(args)
    result: dict[str, Any] = {"setting": links | {"receivers": args.receivers}, "scenarios": {}}
    with contextlib.ExitStack() as stack:
        scratch = Path(args.keep or stack.enter_context(tempfile.TemporaryDirectory())).resolve()
        lab = stack.enter_context(Lab(1 + args.receivers, **links))
        variables = stack.enter_context(tools.controller_on(lab))
        field: dict[str, tools.Tool] = {
            name: tools.Rsync(lab)
            if name == "rsync"
            else tools.Shufflecast(lab, variables, args.baseline if name == "baseline" else None)
            for name in names
        }
        for name, scenario in scenarios.items():
            source = scratch / f"{scenario.count}x{scenario.size}"
            scenario.write(source)
            measured = _rounds(lab, field, scenario, source, repeats)
            sizes = {"files": scenario.count, "file_size": scenario.size}
            result["scenarios"][name] = sizes | {"contenders": measured}
    print(_table(result))
    return result


def _rounds(
    lab: Lab, field: dict[str, tools.Tool], scenario: Scenario, source: Path, repeats: int
) -> dict[str, dict[str, figures.Summary]]:
    samples: dict[str, list[dict[str, float]]] = {name: [] for name in field}
    for name in figures.interleave(list(field), repeats):
        samples[name].append(turn := turns.measure(lab, field[name], scenario, source))
        print(f"{_LABELS[name]}: {turn['seconds']:.2f} s", file=sys.stderr)
    return {
        name: {key: figures.summarize(turn[key] for turn in taken) for key in taken[0]}
        for name, taken in samples.items()
    }


def _table(result: dict[str, Any]) -> str:
    columns = {
        "seconds": ("s", 2),
        "wire_percent": ("sender's link, % of the bytes", 1),
        "sender_mib": ("sender, MiB", 0),
        "receiver_mib": ("a receiver, MiB", 0),
    }
    rows = [
        [name, f"{each['files']:,} x {units.format_size(each['file_size'])}", _LABELS[contender]]
        + [figures.spread(measured[key], digits) for key, (_, digits) in columns.items()]
        for name, each in result["scenarios"].items()
        for contender, measured in each["contenders"].items()
    ]
    return figures.table(["scenario", "files", "", *(title for title, _ in columns.values())], rows)


def plot(result: dict[str, Any], axes: Any) -> None:
    """Each contender's time in each scenario."""
    scenarios = [each["contenders"] for each in result["scenarios"].values()]
    width = 0.8 / len(scenarios[0])
    for place, name in enumerate(scenarios[0]):
        times = [each[name]["seconds"] for each in scenarios]
        positions = [number - 0.4 + (place + 0.5) * width for number in range(len(times))]
        medians = [each["median"] for each in times]
        axes.bar(positions, medians, width, yerr=figures.error_bars(times), label=_LABELS[name])
    axes.set_xticks(range(len(scenarios)), list(result["scenarios"]))
    axes.set(title=f"Files to {result['setting']['receivers']} receivers", ylabel="seconds")
    axes.legend()
