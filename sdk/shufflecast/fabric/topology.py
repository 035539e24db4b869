"""The p,k topology: which ToR's splitter feeds which ToRs.

There are k columns of p**k ToRs. A ToR's row, written as k digits in base p, decides its wiring:
its splitter feeds the p ToRs of the next column whose rows are its own shifted left by one digit.
The shift drops the leading digit, the *partition*, so the p ToRs of a column that differ only in
that digit feed the very same ToRs. They are each other's *mirrors*.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from shufflecast.errors import InvalidArgumentError

MAX_FANOUT = 64
MAX_TORS = 8192


@dataclass(frozen=True)
class Topology:
    """A fabric of 1:`p` splitters in `k` columns. ToR ids count from 0, column by column."""

    p: int
    k: int

    def __post_init__(self) -> None:
        if type(self.p) is not int or not 2 <= self.p <= MAX_FANOUT:
            raise InvalidArgumentError(
                f"p, the splitters' fanout, must be a whole number from 2 to {MAX_FANOUT}, "
                f"not {self.p!r}"
            )
        if type(self.k) is not int or self.k < 1:
            raise InvalidArgumentError(
                f"k, the number of columns, must be a whole number from 1 up, not {self.k!r}"
            )
        # The first test spares raising p to an enormous power.
        if self.k > MAX_TORS.bit_length() or self.tors > MAX_TORS:
            raise InvalidArgumentError(
                f"a {self} fabric has more than {MAX_TORS} ToRs (k * p^k), which is the limit"
            )

    def __str__(self) -> str:
        return f"{self.p},{self.k}"

    @cached_property
    def rows(self) -> int:
        """ToRs in a column."""
        return int(self.p**self.k)

    @cached_property
    def tors(self) -> int:
        """ToRs in all."""
        return self.k * self.rows

    @cached_property
    def partition_size(self) -> int:
        """ToRs in a partition: the fewest that can feed a whole column."""
        return self.rows // self.p

    def check(self, tor: int) -> int:
        """Return `tor`, or raise `InvalidArgumentError` if there is no such ToR."""
        if type(tor) is not int or not 0 <= tor < self.tors:
            raise InvalidArgumentError(
                f"a {self} fabric has no ToR {tor!r}: its ToRs are 0 to {self.tors - 1}"
            )
        return tor

    def column(self, tor: int) -> int:
        """The column of `tor`."""
        return tor // self.rows

    def digits(self, tor: int) -> tuple[int, ...]:
        """The row of `tor` in base p, most significant digit first."""
        return tuple(tor // self.p**place % self.p for place in reversed(range(self.k)))

    def at(self, column: int, digits: Sequence[int]) -> int:
        """The ToR with this row in this column. Columns wrap round."""
        row = 0
        for digit in digits:
            row = row * self.p + digit
        return column % self.k * self.rows + row

    def partition(self, column: int, partition: int) -> range:
        """The ToRs of a column whose leading digit is `partition`."""
        first = column % self.k * self.rows + partition * self.partition_size
        return range(first, first + self.partition_size)

    def outputs(self, tor: int) -> range:
        """The p ToRs that the splitter of `tor` feeds."""
        first = (tor // self.rows + 1) % self.k * self.rows + tor % self.partition_size * self.p
        return range(first, first + self.p)

    def feeders(self, tor: int) -> range:
        """The p ToRs whose splitters feed `tor`, one from each partition."""
        column, row = divmod(tor, self.rows)
        top = (column - 1) % self.k * self.rows
        return range(top + row // self.p, top + self.rows, self.partition_size)

    def mirror(self, tor: int) -> int:
        """The ToR of the next partition that feeds the same ToRs as `tor`."""
        column, row = divmod(tor, self.rows)
        return column * self.rows + (row + self.partition_size) % self.rows
