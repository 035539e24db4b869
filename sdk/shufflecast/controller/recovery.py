"""The first moments of a controller that has no records, and so may have lost running groups.

Members knock several times a second while their controller is away, and restore their group when
it does not know them. A newcomer that came first would found a second group of the same name. So:

1. During the grace period, a join that would found a group waits.
2. A ticket that nobody here gave out shows that members are coming back, and prolongs the wait.
3. Members that are later still have the rest of their lease. Until it would have run out, their
   group takes its name back, and the newcomers are told to join again.
"""

from __future__ import annotations

import time
from collections.abc import Callable

from shufflecast.controller.scheduling import Notifier

PROLONGED_SECONDS = 2.0


class Recovery:
    """When new groups may be founded. `grace_ends` is None if no group can have been lost."""

    def __init__(self, grace_ends: float | None, lease: float) -> None:
        self._began = float("-inf") if grace_ends is None else time.monotonic()
        self._wait_ends = grace_ends or 0.0
        self._lease = lease
        self._changed = Notifier()
        self._closed = False

    @property
    def under_way(self) -> bool:
        """Whether a lease from before the start could still be running."""
        return time.monotonic() < self._began + self._lease

    def stranger_called(self) -> None:
        """Note that a member of an unknown group is about."""
        self._wait_ends = max(self._wait_ends, self._began + PROLONGED_SECONDS)

    def group_restored(self) -> None:
        """Wake the joins that wait."""
        self._changed.notify_all()

    async def wait_until(self, restored: Callable[[], bool]) -> None:
        """Hold a join until its group is `restored`, or is no longer expected."""

        def ready() -> bool:
            return self._closed or restored()

        while not ready() and (left := self._wait_ends - time.monotonic()) > 0:
            await self._changed.wait_until(ready, left)

    def close(self) -> None:
        """Release every join that waits."""
        self._closed = True
        self._changed.notify_all()
