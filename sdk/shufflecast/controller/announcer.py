"""When the members of a group are told that its roster changed."""

from __future__ import annotations

import asyncio

from shufflecast.controller.rules.group import Group
from shufflecast.controller.scheduling import Notifier

# Telling a member costs a response and its next request. Resting this long for each one told keeps
# a large group's announcements from starving its joins, and is not felt in a small group.
REST_PER_MEMBER = 0.003


class Announcer:
    """Holds a group's polls, and answers them in rounds that each cover many changes."""

    def __init__(self, group: Group) -> None:
        self._group = group
        self._loop = asyncio.get_running_loop()
        self._announced = group.version
        self._known = 0
        self._announcements = Notifier()
        self._acknowledgements = Notifier()
        self._rest_until = 0.0
        self._next_round: asyncio.TimerHandle | None = None
        self._closed = False

    def roster_changed(self) -> None:
        """Announce the roster as soon as the last round allows."""
        if self._next_round is None:
            self._next_round = self._loop.call_at(self._rest_until, self._announce)
        self.member_acknowledged()

    def member_acknowledged(self) -> None:
        """Wake the joiners that everyone now knows of."""
        known = self._group.known_version
        if known > self._known:
            self._acknowledgements.notify_all()
        self._known = known

    async def wait_for_newer(self, version: int, seconds: float) -> None:
        """Wait until a version beyond this one is announced."""
        await self._announcements.wait_until(
            lambda: self._closed or self._announced > version, seconds
        )

    async def wait_until_known(self, version: int, seconds: float) -> None:
        """Wait until every member has acknowledged this version."""
        await self._acknowledgements.wait_until(
            lambda: self._closed or self._group.known_version >= version, seconds
        )

    def close(self) -> None:
        """Release every request that waits."""
        self._closed = True
        if self._next_round:
            self._next_round.cancel()
        self._announcements.notify_all()
        self._acknowledgements.notify_all()

    def _announce(self) -> None:
        self._next_round = None
        if not self._group.gathering:
            self._announced = self._group.version
            self._rest_until = self._loop.time() + REST_PER_MEMBER * len(self._group.leases)
            self._announcements.notify_all()
