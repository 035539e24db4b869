"""What the controller asks of a store, and the store that keeps nothing."""

from __future__ import annotations

from collections.abc import Sequence

Records = Sequence[tuple[str, "str | None"]]


class Store:
    """Records, and the right to change them. This base keeps none and always has the right.

    `held` may be called at any moment and never blocks. The others are called one at a time.
    """

    description = "the state in memory"
    # Where there are elections, a number that grows with each one that `acquire` wins.
    generation: int | None = None

    def acquire(self) -> dict[str, str] | None:
        """Become the primary and return all records, or None while another controller is."""
        return {}

    def held(self) -> bool:
        """Whether this controller is still the primary."""
        return True

    def write(self, records: Records) -> None:
        """Store these durably and in order. None deletes. Raises ControllerError."""

    def resign(self) -> None:
        """Let a backup become the primary."""

    def close(self) -> None:
        """Resign, and free all that the store uses."""
