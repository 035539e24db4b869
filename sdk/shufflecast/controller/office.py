"""Whether a controller is the primary: it stands by, serves a term, and stands by again."""

from __future__ import annotations

import asyncio
import logging
import time

from shufflecast.controller.driver import SwitchDriver
from shufflecast.controller.metrics import Metrics
from shufflecast.controller.protocol import RefusedError, StandbyError, StoreError
from shufflecast.controller.scheduling import Worker
from shufflecast.controller.store import Store
from shufflecast.controller.term import Equipment, Term

logger = logging.getLogger("shufflecast.controller")

TICK = 0.1
RETRY_AFTER_FAILURE = 1.0


class Office:
    """Takes the store whenever it is free, and keeps the clock of the term that follows."""

    def __init__(
        self, lease: float, grace_ends: float | None, store: Store, driver: SwitchDriver
    ) -> None:
        self.driver_name = driver.name
        self.metrics = Metrics()
        self._equipment = Equipment(
            lease,
            grace_ends,
            store,
            Worker("shufflecast-store"),
            driver,
            Worker("shufflecast-switches"),
            self.metrics,
        )
        self._term: Term | None = None
        self._cannot_bid = False
        self._tasks: list[asyncio.Task[None]] = []

    @property
    def primary(self) -> bool:
        """Whether this controller serves requests now."""
        return self._term is not None and self._equipment.store.held()

    @property
    def term(self) -> Term:
        """The present term. Raises StandbyError on a backup."""
        if self._term is None or not self.primary:
            raise StandbyError("it is not the primary")
        return self._term

    @property
    def fault(self) -> RefusedError | None:
        """What keeps this controller from taking joins, other than being a backup."""
        if self._term:
            return self._term.fault
        return StoreError() if self._cannot_bid else None

    async def open(self) -> None:
        """Make a first bid for the store, whose errors are raised, and go on in the background."""
        await self._bid()
        loops = (self._keep_bidding, self._keep_expiring, self._keep_catching_up)
        self._tasks = [asyncio.create_task(loop()) for loop in loops]

    async def close(self) -> None:
        """End the term and hand over the store."""
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)
        try:
            await self._end_term()
        finally:
            await self._equipment.store_worker.run(self._equipment.store.close)
            self._equipment.store_worker.close()
            self._equipment.driver_worker.close()

    def update_gauges(self) -> None:
        """Bring the metrics that describe the present up to date."""
        term = self.term if self.primary else None
        groups = term.registry.groups.values() if term else ()
        self.metrics.primary.set(term is not None)
        self.metrics.groups.set(sum(1 for group in groups if group.seats))
        self.metrics.members.set(term.registry.member_count if term else 0)
        self.metrics.turns.set(len(term.turns) if term else 0)
        self.metrics.failed_relays.set(len(term.registry.fabric.failed_relays) if term else 0)

    async def _bid(self) -> None:
        store, worker = self._equipment.store, self._equipment.store_worker
        stored = await worker.run(store.acquire)
        if stored is None:
            return
        term = None
        try:
            term = Term(self._equipment, stored)
            await term.begin()
        except BaseException:
            await worker.run(store.resign)
            if term:
                await term.end()
            raise
        self._term = term
        logger.debug("serving %d groups from %s", len(term.registry.groups), store.description)

    async def _end_term(self) -> None:
        term, self._term = self._term, None
        if term:
            await asyncio.shield(term.end())

    async def _keep_bidding(self) -> None:
        while True:
            await asyncio.sleep(RETRY_AFTER_FAILURE if self._cannot_bid else TICK)
            try:
                if self._term and not self.primary:
                    logger.warning("this controller is no longer the primary")
                    await self._end_term()
                if self._term is None:
                    await self._bid()
                    if self._term:
                        logger.warning("this controller is now the primary")
                self._cannot_bid = False
            except Exception as error:
                if not self._cannot_bid:
                    logger.error("this controller cannot become the primary: %s", error)
                self._cannot_bid = True

    async def _keep_expiring(self) -> None:
        now = time.monotonic()
        while True:
            await asyncio.sleep(TICK)
            before, now = now, time.monotonic()
            if self._term:
                # A controller that was paused or starved has renewals waiting in its sockets.
                if now - before > 2 * TICK:
                    self._term.registry.extend_leases(now - before - TICK)
                self._term.expire(now)

    async def _keep_catching_up(self) -> None:
        while True:
            await asyncio.sleep(TICK)
            if self._term:
                await self._term.catch_up()
