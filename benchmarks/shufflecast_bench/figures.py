"""Medians, spread and tables, the same way in every benchmark."""

import statistics
from collections.abc import Iterable, Iterator, Sequence
from typing import TypedDict, TypeVar

_Contender = TypeVar("_Contender")


class Summary(TypedDict):
    """Repeated measurements of one thing, ready for JSON."""

    median: float
    min: float
    max: float
    samples: list[float]


def summarize(samples: Iterable[float]) -> Summary:
    """The median and range of one or more measurements."""
    values = list(samples)
    return Summary(
        median=statistics.median(values), min=min(values), max=max(values), samples=values
    )


def spread(summary: Summary, digits: int = 0) -> str:
    """``median (min-max)`` for a table."""
    median, low, high = summary["median"], summary["min"], summary["max"]
    if len(summary["samples"]) == 1:
        return f"{median:.{digits}f}"
    return f"{median:.{digits}f} ({low:.{digits}f}-{high:.{digits}f})"


def error_bars(summaries: Sequence[Summary]) -> list[list[float]]:
    """The ranges of ``summaries`` as matplotlib's ``yerr`` takes them."""
    return [
        [each["median"] - each["min"] for each in summaries],
        [each["max"] - each["median"] for each in summaries],
    ]


def interleave(contenders: Sequence[_Contender], repeats: int) -> Iterator[_Contender]:
    """Each contender ``repeats`` times, in rounds that start one place later each time.

    A machine's speed drifts, and no contender should always run first or last.
    """
    for repeat in range(repeats):
        first = repeat % len(contenders)
        yield from (*contenders[first:], *contenders[:first])


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """A Markdown table, aligned so that it also reads well in a terminal. None shows as a dash."""
    cells = [list(header), *(["-" if cell is None else str(cell) for cell in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    return "\n".join("| " + " | ".join(map(str.ljust, row, widths)) + " |" for row in cells)
