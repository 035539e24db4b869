"""Whether a controller is the primary: it stands by, serves, and stands by again."""

from __future__ import annotations

import asyncio
import logging
import time

from shufflecast.controller.driver import SwitchDriver
from shufflecast.controller.metrics import Metrics
from shufflecast.controller.primary import Primary, Resources
from shufflecast.controller.scheduling import Worker
from shufflecast.controller.stores.base import Store
from shufflecast.membership.protocol import RefusedError, StandbyError, StoreError

logger = logging.getLogger("shufflecast.controller")

TICK = 0.1
RETRY_AFTER_FAILURE = 1.0


class Election:
    """Takes the store whenever it is free, and keeps the clock of the primary that it makes."""

    def __init__(
        self, lease: float, grace_ends: float | None, store: Store, driver: SwitchDriver
    ) -> None:
        self.driver_name = driver.name
        self.metrics = Metrics()
        self._resources = Resources(
            lease,
            grace_ends,
            store,
            Worker("shufflecast-store"),
            driver,
            Worker("shufflecast-switches"),
            self.metrics,
        )
        self._primary: Primary | None = None
        self._cannot_campaign = False
        self._tasks: list[asyncio.Task[None]] = []

    @property
    def is_primary(self) -> bool:
        """Whether this controller serves requests now."""
        return self._primary is not None and self._resources.store.held()

    @property
    def primary(self) -> Primary:
        """The service. Raises StandbyError on a backup."""
        if self._primary is None or not self.is_primary:
            raise StandbyError("it is not the primary")
        return self._primary

    @property
    def fault(self) -> RefusedError | None:
        """What keeps this controller from taking joins, other than being a backup."""
        if self._primary:
            return self._primary.fault
        return StoreError() if self._cannot_campaign else None

    async def open(self) -> None:
        """Campaign once, raising any error, and go on in the background."""
        await self._campaign()
        loops = (self._keep_campaigning, self._keep_expiring, self._keep_catching_up)
        self._tasks = [asyncio.create_task(loop()) for loop in loops]

    async def close(self) -> None:
        """Step down and hand over the store."""
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)
        try:
            await self._step_down()
        finally:
            await self._resources.store_worker.run(self._resources.store.close)
            self._resources.store_worker.close()
            self._resources.driver_worker.close()

    def update_gauges(self) -> None:
        """Bring the metrics that describe the present up to date."""
        primary = self.primary if self.is_primary else None
        groups = primary.registry.groups.values() if primary else ()
        self.metrics.primary.set(primary is not None)
        self.metrics.groups.set(sum(1 for group in groups if group.leases))
        self.metrics.members.set(primary.registry.member_count if primary else 0)
        self.metrics.turns.set(len(primary.turns) if primary else 0)
        self.metrics.failed_relays.set(len(primary.registry.fabric.failed_relays) if primary else 0)

    async def _campaign(self) -> None:
        store, worker = self._resources.store, self._resources.store_worker
        stored = await worker.run(store.acquire)
        if stored is None:
            return
        primary = None
        try:
            primary = Primary(self._resources, stored)
            await primary.begin()
        except BaseException:
            await worker.run(store.resign)
            if primary:
                await primary.end()
            raise
        self._primary = primary
        logger.debug("serving %d groups from %s", len(primary.registry.groups), store.description)

    async def _step_down(self) -> None:
        primary, self._primary = self._primary, None
        if primary:
            await asyncio.shield(primary.end())

    async def _keep_campaigning(self) -> None:
        while True:
            await asyncio.sleep(RETRY_AFTER_FAILURE if self._cannot_campaign else TICK)
            try:
                if self._primary and not self.is_primary:
                    logger.warning("this controller is no longer the primary")
                    await self._step_down()
                if self._primary is None:
                    await self._campaign()
                    if self._primary:
                        logger.warning("this controller is now the primary")
                self._cannot_campaign = False
            except Exception as error:
                if not self._cannot_campaign:
                    logger.error("this controller cannot become the primary: %s", error)
                self._cannot_campaign = True

    async def _keep_expiring(self) -> None:
        now = time.monotonic()
        while True:
            await asyncio.sleep(TICK)
            before, now = now, time.monotonic()
            if self._primary:
                # A controller that was paused or starved has renewals waiting in its sockets.
                if now - before > 2 * TICK:
                    self._primary.registry.extend_leases(now - before - TICK)
                self._primary.expire(now)

    async def _keep_catching_up(self) -> None:
        while True:
            await asyncio.sleep(TICK)
            if self._primary:
                await self._primary.catch_up()
