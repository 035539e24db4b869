"""The tables and the plot of a comparison."""

from __future__ import annotations

from collections import defaultdict
from operator import truediv
from typing import Any

from shufflecast_bench import units
from shufflecast_bench.figures import error_bars, spread, summarize, table
from shufflecast_bench.paxos.heat import ON_LEADER, PERCENTILES, SYSTEMS

Row = dict[str, Any]

_SETTING = ("storage", "acceptors", "command")
# Each figure's title, its digits, and whether its range is shown.
_COLUMNS = {
    **{f"p{rank}": (f"p{rank}, ms", 2, True) for rank in PERCENTILES},
    "packets": ("packets a write", 1, False),
    "leader_packets": ("of them the leader's", 1, False),
    "throughput": ("pipelined writes/s", 0, True),
    "link_share": ("of the link", 2, False),
    "leader_bytes": ("leader's bytes a write", 0, False),
    "upset_replicas": ("replicas that saw an election or warned", 0, True),
}


def _setting(row: Row) -> tuple[str, int, str]:
    return row["storage"], row["acceptors"], units.format_size(row["size"])


def figures_table(rows: list[Row]) -> str:
    """Every figure of every contender."""

    def cell(row: Row, figure: str) -> str | None:
        _, digits, with_range = _COLUMNS[figure]
        if figure not in row:
            return None
        return spread(row[figure], digits) if with_range else f"{row[figure]['median']:.{digits}f}"

    return table(
        [*_SETTING, "system", *(title for title, _, _ in _COLUMNS.values())],
        [[*_setting(row), row["system"], *(cell(row, f) for f in _COLUMNS)] for row in rows],
    )


def ratios_table(rows: list[Row]) -> str:
    """Multicast against each other contender, within each repeat."""

    def ratio(above: Row, below: Row, figure: str) -> str | None:
        if figure not in above:
            return None
        return spread(
            summarize(map(truediv, above[figure]["samples"], below[figure]["samples"])), 2
        )

    named = {(_setting(row), row["system"]): row for row in rows}
    lines = []
    for (setting, system), row in named.items():
        base = named.get((setting, "multicast" + ON_LEADER * system.endswith(ON_LEADER)))
        if base and base is not row:
            latencies = (ratio(row, base, f"p{rank}") for rank in PERCENTILES)
            lines.append([*setting, system, *latencies, ratio(base, row, "throughput")])
    titles = (*(f"at p{rank}, times" for rank in PERCENTILES), "pipelined, times")
    return table([*_SETTING, "multicast is faster than", *titles], lines)


def plot(rows: list[Row], axes: Any) -> None:
    """Draw p90 against the command's size if several were measured, else against the acceptors."""
    rows = [{"size": 1, **row} for row in rows if row["system"] in SYSTEMS]
    by_size = len({row["size"] for row in rows}) > 1
    along = "size" if by_size else "acceptors"
    lines = defaultdict(list)
    for row in rows:
        cluster = f", {row['acceptors']} acceptors" if by_size else ""
        lines[f"{row['system']}, {row['storage']}{cluster}"].append(row)
    for label, line in lines.items():
        p90 = [row["p90"] for row in line]
        axes.errorbar(
            [row[along] for row in line],
            [summary["median"] for summary in p90],
            yerr=error_bars(p90),
            label=label,
            color=f"C{SYSTEMS.index(line[0]['system'])}",
            linestyle="-" if line[0]["storage"] == "memory" else "--",
            marker="o",
        )
    ticks = sorted({row[along] for row in rows})
    axes.set(ylabel="p90 of one write, ms", title="Consensus latency")
    if by_size:
        axes.set(xlabel="command", xscale="log", yscale="log")
        axes.set_xticks(ticks, map(units.format_size, ticks))
    else:
        axes.set(xlabel="acceptors", ylim=0, xticks=ticks)
    axes.legend()
