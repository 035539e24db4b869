"""From trials to medians and ratios, and from those to tables and a plot."""

from __future__ import annotations

import textwrap
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from shufflecast_bench import figures, units
from shufflecast_bench.broadcast import contenders

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from shufflecast_bench.broadcast.trial import Trial

_COLUMNS = (
    ("ms", "ms", 3),
    ("Mbit/s", "mbit_s", 0),
    ("share of link", "share_of_link", 2),
    ("Shufflecast over this", "sdk_over_this", 2),
    ("time over one copy's", "over_one_copy", 2),
    ("wire/payload", "wire_per_payload", 3),
    ("uplink/payload", "uplink_per_payload", 2),
    ("sender CPU s/GB", "sender_cpu_s_per_gb", 2),
    ("receiver CPU s/GB", "receiver_cpu_s_per_gb", 2),
)
_SDK_COLUMNS = (
    ("feedback/MB", "feedback_per_mb", 1),
    ("feedback/chunk", "feedback_per_chunk", 1),
    ("repair/payload", "repair_per_payload", 3),
    ("unicast/payload", "unicast_per_payload", 2),
    ("relayed/payload", "relayed_per_payload", 2),
    ("first send/warm", "first_over_warm", 2),
    ("first uplink/payload", "first_uplink_per_payload", 2),
    ("first progress s", "first_progress_s", 3),
)
_WORDS = {
    "cut": "batches cut and rejoined",
    "blocked": "multicast blocked to {}",
    "racks": "{} racks",
    "segments": "no multicast between them",
    "delay": "{} ms of delay a link",
    "kill": "{} killed halfway",
    "submit": "submitted",
    "shuffle": "joining in any order",
}
_COLOURS = {"sdk": "tab:blue", "unbatched": "lightsteelblue", "split": "tab:cyan"}
_COLOURS |= {"lossless": "navy", "tcp": "dimgray", "unicast": "tab:orange"}
_COLOURS |= {"udpcast": "tab:green", "udp": "silver", "chain": "tab:red", "scattered": "salmon"}


def _ratios(these: Sequence[Trial | None], those: Sequence[Trial | None]) -> figures.Summary:
    pairs = zip(these, those, strict=True)
    return figures.summarize(
        this["mbit_s"] / that["mbit_s"] for this, that in pairs if this and that
    )


def condense(size: int, trials: Mapping[str, Sequence[Trial | None]]) -> dict[str, Any]:
    """Summarize each contender's trials. A ratio is taken within each round, never across two."""
    entries = {}
    for name, rounds in trials.items():
        finished = [trial for trial in rounds if trial]
        entry: dict[str, Any] = {"failed_rounds": len(rounds) - len(finished)}
        for figure in finished[0] if finished else ():
            entry[figure] = figures.summarize(trial[figure] for trial in finished)
        if finished and name != "sdk" and "sdk" in trials:
            entry["sdk_over_this"] = _ratios(trials["sdk"], rounds)
        if "killed" in entry and "tcp" in trials:
            entry["over_one_copy"] = _ratios(trials["tcp"], rounds)
        entries[name] = entry
    return {"size": size, "contenders": entries}


def _title(setting: Mapping[str, Any]) -> str:
    parts = [f"1 to {setting['hosts'] - 1}"]
    if setting["lab"]:
        parts.append(f"{units.format_rate(setting['rate'])} links")
    parts.append(f"MTU {setting['mtu']}")
    if setting.get("queue"):
        parts.append(f"{units.format_size(setting['queue'])} queues")
    if setting.get("loss"):
        parts.append(f"{setting['loss'] * 100:g}% loss")
    parts += [words.format(setting[name]) for name, words in _WORDS.items() if setting.get(name)]
    parts += [f"{name}={value}" for name, value in setting["sdk"].items()]
    return ", ".join(parts)


def _table(cases: Sequence[Mapping[str, Any]], columns: Sequence[tuple[str, str, int]]) -> str:
    """A row for each size and contender, without the rows and columns that have no figure."""
    rows = [(case["size"], *each) for case in cases for each in case["contenders"].items()]
    columns = [column for column in columns if any(column[1] in entry for *_, entry in rows)]
    lines = []
    for size, name, entry in rows:
        label = contenders.ALL[name].label
        if entry["failed_rounds"]:
            label += f" ({entry['failed_rounds']} failed)"
        cells = [
            figures.spread(entry[key], digits) if key in entry else None
            for _, key, digits in columns
        ]
        if any(cells) or entry["failed_rounds"]:
            lines.append([units.format_size(size), label, *cells])
    header = ["size", "contender", *(heading for heading, _, _ in columns)]
    return figures.table(header, lines) if columns else ""


def text(result: Mapping[str, Any]) -> str:
    """The tables of a result, as medians with their ranges."""
    blocks = [_title(result["setting"])]
    blocks += filter(None, (_table(result["sizes"], each) for each in (_COLUMNS, _SDK_COLUMNS)))
    if "idle_cpu_percent" in result:
        blocks.append(f"An idle member: {figures.spread(result['idle_cpu_percent'], 2)}% of a core")
    return "\n\n".join(blocks)


def plot(result: Mapping[str, Any], axes: Axes) -> None:
    """Times across a sweep of sizes, or else throughputs."""
    is_sweep = result["setting"].get("warm") and len(result["sizes"]) > 2
    (_plot_times if is_sweep else _plot_rates)(result, axes)


def _plot_times(result: Mapping[str, Any], axes: Axes) -> None:
    """A line for each contender. Ratios are written out, as logarithmic axes hide them."""
    cases = result["sizes"]
    sizes = [case["size"] for case in cases]
    for name in cases[0]["contenders"]:
        times = [case["contenders"][name]["ms"] for case in cases]
        axes.errorbar(
            sizes,
            [each["median"] for each in times],
            yerr=figures.error_bars(times),
            marker="o",
            markersize=4,
            capsize=3,
            color=_COLOURS[name],
            label=contenders.ALL[name].label,
        )
    labels = [units.format_size(size) for size in sizes]
    axes.set(xscale="log", yscale="log", xlabel="Message size")
    if "sdk_over_this" in cases[0]["contenders"].get("chain", ()):
        for index, case in enumerate(cases):
            labels[index] += f"\n{case['contenders']['chain']['sdk_over_this']['median']:.2f}"
        axes.set_xlabel("Message size, and Shufflecast's speed over the chain's")
    axes.set_xticks(sizes, labels, fontsize="small")
    axes.minorticks_off()
    axes.yaxis.set_major_formatter("{x:g}")
    axes.set_ylabel("Time until all have confirmed (ms)")
    axes.set_title(_title(result["setting"]), wrap=True)
    axes.legend(frameon=False)


def _plot_rates(result: Mapping[str, Any], axes: Axes) -> None:
    """Throughput as bars: named one by one for a single size, else grouped by size."""
    cases = result["sizes"]
    names = list(cases[0]["contenders"])
    nothing = figures.summarize([0])
    for place, name in enumerate(names):
        rates = [case["contenders"][name].get("mbit_s", nothing) for case in cases]
        bars = axes.bar(
            [group * (len(names) + 1) + place for group in range(len(cases))],
            [rate["median"] for rate in rates],
            yerr=figures.error_bars(rates),
            capsize=3,
            color=_COLOURS[name],
            label=contenders.ALL[name].label,
        )
        axes.bar_label(bars, fmt=lambda rate: f"{rate:.0f}" if rate else "failed", padding=2)
    title = _title(result["setting"])
    if len(cases) == 1:
        labels = (contenders.ALL[name].label for name in names)
        axes.set_xticks(range(len(names)), [textwrap.fill(label, 12) for label in labels])
        axes.margins(y=0.1)
        title = f"{units.format_size(cases[0]['size'])}, {title}"
    else:
        middles = [group * (len(names) + 1) + (len(names) - 1) / 2 for group in range(len(cases))]
        axes.set_xticks(middles, [units.format_size(case["size"]) for case in cases])
        axes.set_xlabel("Message size")
        axes.margins(y=0.3)
        axes.legend(loc="upper center", ncols=3, frameon=False)
    axes.set_ylabel("Throughput (Mbit/s)")
    axes.set_title(title, wrap=True)
