"""From the flows' rates to medians, tables and the paper's two plots."""

from __future__ import annotations

import statistics
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from shufflecast_bench import figures, units
from shufflecast_bench.concurrent.shares import jain

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Rounds = Sequence[Sequence[float]]


def of_groups(rounds: Rounds, link: int) -> dict[str, Any]:
    """Summarize rounds of the groups' rates in Mbit/s, on links of ``link`` bits a second."""
    return {
        "groups": len(rounds[0]),
        "rounds": rounds,
        "mbit_s": figures.summarize(map(statistics.mean, rounds)),
        "jain": figures.summarize(map(jain, rounds)),
        "share_of_link": figures.summarize(sum(rates) * 1e6 / link for rates in rounds),
    }


def of_tcp(rounds: Rounds, link: int) -> dict[str, Any]:
    """Summarize rounds of a group's rate and a TCP flow's, as shares of the link."""
    return {
        "group": figures.summarize(group * 1e6 / link for group, _ in rounds),
        "tcp": figures.summarize(tcp * 1e6 / link for _, tcp in rounds),
    }


def _title(setting: Mapping[str, Any]) -> str:
    return f"{setting['receivers']} receivers on {units.format_rate(setting['rate'])} links"


def text(result: Mapping[str, Any]) -> str:
    """The tables of a result, as medians with their ranges."""
    spread, link = figures.spread, result["setting"]["rate"] / 1e6
    blocks = [_title(result["setting"])]
    if "groups" in result:
        header = ["groups", "Mbit/s each", "Jain index", "total/link"]
        rows = [
            [
                row["groups"],
                spread(row["mbit_s"], 1),
                spread(row["jain"], 3),
                spread(row["share_of_link"], 2),
            ]
            for row in result["groups"]
        ]
        blocks.append(figures.table(header, rows))
    if "tcp" in result:
        rows = [
            [kind, spread(row["tcp"], 2), spread(row["group"], 2)]
            for kind, row in result["tcp"].items()
        ]
        blocks.append(figures.table(["TCP beside one group", "TCP/link", "group/link"], rows))
    if "staggered" in result:
        rows = [
            [
                phase["start"],
                " ".join(f"{rate:.0f}" for rate in phase["mbit_s"]),
                f"{jain(phase['mbit_s']):.3f}",
                f"{sum(phase['mbit_s']) / link:.2f}",
            ]
            for phase in result["staggered"]["phases"]
        ]
        blocks.append(figures.table(["from second", "Mbit/s", "Jain index", "total/link"], rows))
    return "\n\n".join(blocks)


def _bars(
    axes: Axes, summaries: Sequence[figures.Summary], offset: float, width: float, label: str
) -> None:
    places = [index + offset for index in range(len(summaries))]
    medians = [summary["median"] for summary in summaries]
    axes.bar(places, medians, width, yerr=figures.error_bars(summaries), capsize=3, label=label)


def plot(result: Mapping[str, Any], axes: Axes) -> None:
    """Draw the first experiment that the result holds."""
    link = result["setting"]["rate"] / 1e6
    if "groups" in result:
        counts = [row["groups"] for row in result["groups"]]
        _bars(axes, [row["mbit_s"] for row in result["groups"]], 0, 0.6, "measured")
        fair = [link / count for count in counts]
        axes.plot(fair, "o--", color="dimgray", label="fair share of the link")
        axes.set_xticks(range(len(counts)), map(str, counts))
        axes.set(xlabel="Concurrent groups", ylabel="Throughput of a group (Mbit/s)")
    elif "tcp" in result:
        for offset, flow, label in ((-0.2, "group", "Shufflecast"), (0.2, "tcp", "TCP")):
            _bars(axes, [row[flow] for row in result["tcp"].values()], offset, 0.4, label)
        axes.set_xticks(range(len(result["tcp"])), list(result["tcp"]))
        axes.set(xlabel="TCP's congestion control", ylabel="Share of the link", ylim=(0, 1))
    else:
        seconds, flows = result["staggered"]["seconds"], result["staggered"]["mbit_s"]
        for number, rates in enumerate(flows, 1):
            axes.plot(seconds, rates, label=f"group {number}")
        total = [sum(rates) for rates in zip(*flows, strict=True)]
        axes.plot(seconds, total, "--", color="dimgray", label="total")
        axes.set(xlabel="Time (s)", ylabel="Throughput (Mbit/s)", ylim=(0, link * 1.25))
    axes.legend(loc="upper right", ncols=5, frameon=False, columnspacing=1)
    axes.set_title(_title(result["setting"]))
