"""``shufflecast-bench fabric``: its flags, and the run that they ask for."""

from __future__ import annotations

import argparse
from typing import Any

from shufflecast.fabric import Topology
from shufflecast_bench import units
from shufflecast_bench.errors import BenchmarkError
from shufflecast_bench.fabric import failures, trials
from shufflecast_bench.fabric.testbed import DEFAULT_RATE, FabricLab
from shufflecast_bench.fabric.traffic import Party, Transfer
from shufflecast_bench.figures import error_bars, interleave, spread, summarize, table

_THROUGHPUT = {
    "one_to_15": "1 to 15, from each ToR in turn",
    "disjoint": "ToRs 0 and 3 at once (no relay in common), the slower",
    "shared": "ToRs 0 and 1 at once (relays in common), both together",
    "turns": "ToRs 0 and 1 taking turns, both together",
}
_TIMES = {
    "relay_cut": "Relay cut: longest silence behind it",
    "failover": "Primary killed: until joins work again",
    "join": "`shufflecast.join`, 1 to 16 members",
    "one switch": "Rule update and barrier, one switch",
    "eight switches": "Rule update and barrier, eight switches",
    "plan": "`shufflecast plan 4 4 --json`",
}
# For each p: sources that lose nothing, sources whose longest path stays, worst loss of rate.
_PAPER = {4: ("75", "90-95", "25"), 6: ("83", "90-95", "16.7"), 8: ("88", "90-95", "12.5")}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the benchmark's flags."""
    add = parser.add_argument
    add("--rate", type=units.rate, default=DEFAULT_RATE, help="of each link (default %(default)s)")
    add("--mtu", type=units.count, default=1500, help="of each link (default %(default)s)")
    add("--seconds", type=units.count, default=2, help="a message's time on a link (default 2)")
    add("--repeats", type=units.count, default=3, help="runs of each case (default 3)")
    add("--computed-only", action="store_true", help="only the failure results; needs no lab")


def needs_lab(args: argparse.Namespace) -> bool:
    """The computed results need no privileges."""
    return not args.computed_only


def run(args: argparse.Namespace) -> dict[str, Any]:
    """Measure, compute, and print the tables."""
    result: dict[str, Any] = {}
    if not args.computed_only:
        if args.rate is None:
            raise BenchmarkError("the fabric is measured against its link rate: give one")
        result = _measure(args)
        print(_measured_tables(result), end="\n\n")
    fanouts, samples = ((4,), 10) if args.quick else (tuple(_PAPER), 50)
    result["failures"] = [failures.analyse(Topology(p, 3), samples) for p in fanouts]
    print(_failure_table(result["failures"]))
    return result


def plot(result: dict[str, Any], axes: Any) -> None:
    """Throughput as a share of the link rate or, if that was not measured, the computed losses."""
    if "throughput" in result:
        shares = [result["throughput"][case] for case in _THROUGHPUT]
        names = ["1 to 15", "0 and 3,\nthe slower", "0 and 1,\ntogether", "0 and 1,\nin turns"]
        axes.bar(names, [share["median"] for share in shares], yerr=error_bars(shares))
        axes.set(ylabel="share of the link rate", ylim=(0, 1))
        axes.set_title(f"Open vSwitch fabric, {units.format_rate(result['rate'])} links")
        return
    for row in result["failures"]:
        losses = row["throughput_loss_by_active_share"]
        axes.plot([float(share) for share in losses], list(losses.values()), label=f"p={row['p']}")
    axes.set(xlabel="share of sources active", ylabel="throughput lost", title="One failed relay")
    axes.legend()


def _measure(args: argparse.Namespace) -> dict[str, Any]:
    seconds, repeats = args.seconds, 1 if args.quick else args.repeats
    if args.rate / 8 * seconds < 2**20:
        raise BenchmarkError("a message under 1 MiB takes no turn: raise --rate or --seconds")
    rates: dict[str, list[float]] = {case: [] for case in _THROUGHPUT}
    transfers: dict[str, list[Transfer]] = {}
    with FabricLab(rate=args.rate, mtu=args.mtu, controllers=2) as lab:
        payload = trials.payload_for(lab, seconds)
        times = {"join": trials.join_times(lab)}
        with Party(lab, trials.EVERYONE) as party:
            tors = range(1 if args.quick else 8)
            transfers["one_to_15"] = [party.transfer(2 * tor, payload) for tor in tors]
            rates["one_to_15"] = [transfer.rate for transfer in transfers["one_to_15"]]
            for name, trial in (("relay_cut", trials.cut_relay), ("failover", trials.kill_primary)):
                runs = [trial(lab, party, seconds) for _ in range(repeats)]
                times[name] = [each.outage for each in runs]
                transfers[name] = [each.transfer for each in runs]
        for case in interleave(["disjoint", "shared", "turns"], repeats):
            sources = (0, 3) if case == "disjoint" else (0, 1)
            pair = trials.send_at_once(lab, sources, payload, take_turns=case == "turns")
            transfers.setdefault(case, []).extend(pair)
            span = max(each.ended for each in pair) - min(each.started for each in pair)
            slower = min(each.rate for each in pair)
            rates[case].append(slower if case == "disjoint" else 2 * 8 * len(payload) / span)
    times |= trials.rule_update_times(10 * repeats)
    times["plan"] = [trials.plan_time() for _ in range(repeats)]
    return {
        "rate": args.rate,
        "mtu": args.mtu,
        "size": len(payload),
        "throughput": {case: summarize(r / args.rate for r in rates[case]) for case in rates},
        "milliseconds": {name: summarize(1000 * t for t in times[name]) for name in _TIMES},
        "bytes": {
            case: {
                kind: sum(getattr(each, kind) for each in runs)
                for kind in ("size", "multicast_bytes", "unicast_bytes", "repair_bytes")
            }
            for case, runs in transfers.items()
        },
    }


def _measured_tables(result: dict[str, Any]) -> str:
    def extra(case: str) -> list[str | None]:
        sent = result["bytes"].get(case)
        kinds = ("repair_bytes", "unicast_bytes")
        return [f"{100 * sent[kind] / sent['size']:.1f}%" if sent else None for kind in kinds]

    heading = (
        f"{units.format_rate(result['rate'])} links, MTU {result['mtu']}, "
        f"messages of {units.format_size(result['size'])}"
    )
    throughput = table(
        ["Senders", "Share of link rate", "Repairs", "By unicast"],
        (
            [n, spread(result["throughput"][case], 2), *extra(case)]
            for case, n in _THROUGHPUT.items()
        ),
    )
    times = table(
        ["Event", "Time, ms", "Repairs", "By unicast"],
        ([n, spread(result["milliseconds"][case], 1), *extra(case)] for case, n in _TIMES.items()),
    )
    return f"{heading}\n\n{throughput}\n\n{times}"


def _failure_table(rows: list[dict[str, Any]]) -> str:
    header = ["p,k", "ToRs", "Unaffected, % (paper)", "Same hops, % (paper)", "Most extra hops"]
    keys = ("unaffected_share", "same_hops_share", "worst_throughput_loss")
    lines = []
    for row in rows:
        unaffected, same, loss = (
            f"{100 * row[key]:.1f} ({paper})"
            for key, paper in zip(keys, _PAPER[row["p"]], strict=True)
        )
        shape = f"{row['p']},{row['k']}"
        lines.append([shape, row["tors"], unaffected, same, row["most_extra_hops"], loss])
    return table([*header, "Worst throughput loss, % (paper)"], lines)
