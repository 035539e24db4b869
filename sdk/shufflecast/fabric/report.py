"""Sets of ToRs in words, for logs and the command line."""

from __future__ import annotations

from collections.abc import Iterable, Mapping


def listed(tors: Iterable[int]) -> str:
    """Sorted ids, with runs shortened: "0, 1, 8-11"."""
    runs: list[list[int]] = []
    for tor in sorted(tors):
        if runs and runs[-1][-1] == tor - 1:
            runs[-1].append(tor)
        else:
            runs.append([tor])
    return ", ".join(
        f"{run[0]}-{run[-1]}" if len(run) > 2 else ", ".join(map(str, run)) for run in runs
    )


def cut_off_lines(cut_off: Mapping[int, frozenset[int]]) -> list[str]:
    """`Routing.cut_off` in words, with one line for all the sources that miss the same ToRs."""
    sources_by_loss: dict[frozenset[int], list[int]] = {}
    for source, lost in cut_off.items():
        sources_by_loss.setdefault(lost, []).append(source)
    return [
        f"ToR {listed(lost)}: cut off from source ToR {listed(sources)}"
        for lost, sources in sources_by_loss.items()
    ]
