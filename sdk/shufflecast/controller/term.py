"""One term of a controller as the primary: the rules, joined to the store and the switches.

The event loop owns all state. An answer is made up first and sent only once the state behind it is
stored, so no member ever learns of an id or a version that a restart would take back.
"""

from __future__ import annotations

import asyncio
import logging
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

from shufflecast.controller import records
from shufflecast.controller.driver import FabricStatus, SwitchDriver
from shufflecast.controller.group import Changes, Group, Seat
from shufflecast.controller.metrics import Metrics
from shufflecast.controller.news import News
from shufflecast.controller.protocol import (
    RefusedError,
    StandbyError,
    StoreError,
    SwitchError,
    UnknownMemberError,
)
from shufflecast.controller.recovery import Recovery
from shufflecast.controller.registry import Identity, Recollection, Registry
from shufflecast.controller.scheduling import Batches, Bell, Worker
from shufflecast.controller.store import Store
from shufflecast.controller.turns import Turns
from shufflecast.errors import ControllerError, InvalidArgumentError
from shufflecast.roster import Contact

logger = logging.getLogger("shufflecast.controller")

LONGEST_TURN_LEASES = 2
LONGEST_WAIT_LEASES = 0.5


@dataclass(frozen=True)
class Equipment:
    """What a controller keeps from one term to the next."""

    lease: float
    grace_ends: float | None
    store: Store
    store_worker: Worker
    driver: SwitchDriver
    driver_worker: Worker
    metrics: Metrics


@dataclass(frozen=True)
class RosterUpdate:
    """A roster as one member is told it."""

    version: int
    changes: Changes
    expired: list[int]
    peak: int

    @classmethod
    def since(cls, version: int, group: Group, seat: Seat) -> RosterUpdate:
        """What a member that has this version lacks."""
        expired = [] if version == group.version else list(group.expired)
        peak = max(seat.peak, len(group.seats))
        return cls(group.version, group.changes_since(version), expired, peak)


@dataclass(frozen=True)
class Admission:
    """The outcome of a join."""

    group: Group
    member_id: int
    roster: RosterUpdate
    takes_turns: bool


class Term:
    """Serves requests from the records that the store held when this controller took it."""

    def __init__(self, equipment: Equipment, stored: Mapping[str, str]) -> None:
        self.registry = Registry(equipment.lease)
        self.turns = Turns(equipment.lease * LONGEST_TURN_LEASES)
        self._equipment = equipment
        self._metrics = equipment.metrics
        self._longest_wait = equipment.lease * LONGEST_WAIT_LEASES
        self._saves = Batches(self._save)
        self._switch_updates = Batches(self._update_switches)
        self._turns_changed = Bell()
        self._failing: set[type[RefusedError]] = set()
        self._last_fault: tuple[RefusedError, float] | None = None
        self._recovery = Recovery(None if stored else equipment.grace_ends, equipment.lease)
        self._ended = False
        try:
            records.load(self.registry, stored, time.monotonic())
        except ControllerError as error:
            raise ControllerError(f"cannot use {equipment.store.description}: {error}") from None
        self._news = {group.address: News(group) for group in self.registry.groups.values()}
        self._saves.mark(records.FORMAT_KEY)

    async def begin(self) -> None:
        """Hand the whole state to the switch driver."""
        loop = asyncio.get_running_loop()
        latest = FabricStatus()

        def report(status: FabricStatus) -> None:
            nonlocal latest
            latest = status
            with suppress(RuntimeError):  # The loop has closed.
                loop.call_soon_threadsafe(self._fabric_changed, status)

        groups = self.registry.groups.values()
        listeners = {group.address: group.hosts() for group in groups if group.seats}
        failed = self.registry.fabric.failed_relays
        driver, worker = self._equipment.driver, self._equipment.driver_worker
        if (generation := self._equipment.store.generation) is not None:
            await worker.run(partial(driver.fence, generation))
        await worker.run(partial(driver.start, listeners, failed, report))
        # With a driver that reports nothing, every member is a source, whatever was stored.
        self._fabric_changed(latest)

    async def end(self) -> None:
        """Send away every request that waits, and let go of the switches."""
        self._ended = True
        for news in self._news.values():
            news.close()
        self._turns_changed.ring()
        self._recovery.close()
        await self._equipment.driver_worker.run(self._equipment.driver.stop)

    @property
    def fault(self) -> RefusedError | None:
        """Why joins are refused. It stands until one succeeds, or for a lease after the last try.

        A disk that is all but full takes the small write that follows a refused join.
        """
        if self._last_fault and time.monotonic() - self._last_fault[1] < self.registry.lease:
            return self._last_fault[0]
        return None

    def check_primary(self) -> None:
        """Refuse to act for a term that is over."""
        if self._ended or not self._equipment.store.held():
            raise StandbyError("it is no longer the primary")

    async def join(self, name: str, contact: Contact, nonce: str, wanted: int) -> Admission:
        """Seat a new member. Returns once that is stored and the switches forward to it."""
        await self._recovery.wait_until(lambda: name in self.registry.groups)
        self.check_primary()
        with self._metrics.join_seconds.time():
            group, seat = self.registry.join(name, contact, nonce, wanted, time.monotonic())
            try:
                admission = await self._admit(group, seat)
            except RefusedError:
                who = Identity(name, seat.member.id, group.ticket(seat.member.id))
                with suppress(RefusedError):
                    self._remove(who)
                raise
        self._metrics.joins.inc()
        logger.debug("%s joined group %r", seat.member, name)
        return admission

    async def reinstate(self, who: Identity, contact: Contact, wanted: int) -> Admission:
        """Seat again a member whose lease ran out."""
        group, seat = self.registry.reinstate(who, contact, time.monotonic(), wanted)
        admission = await self._admit(group, seat)
        self._metrics.reinstatements.inc()
        logger.info("%s is back in group %r", seat.member, who.group)
        return admission

    async def restore(self, who: Identity, known: Recollection, wanted: int) -> Admission:
        """Take back a member's group, and seat the member in it."""
        before = self.registry.groups.get(who.group)
        group, seat = self.registry.restore(
            who, known, time.monotonic(), wanted, displace=self._recovery.under_way
        )
        if group is not before:
            outcome = ", in place of a newer one of that name" if group.displaced else ""
            logger.warning("%s has brought back group %r%s", seat.member, who.group, outcome)
        self._recovery.group_restored()
        return await self._admit(group, seat)

    async def poll(self, who: Identity, version: int, wait: float) -> RosterUpdate:
        """Renew a lease, acknowledge `version`, and wait a while for a newer one."""
        try:
            self.registry.check_informed(who, version)
            group, seat = self.registry.renew(who, time.monotonic())
        except UnknownMemberError:
            self._recovery.stranger_called()
            raise
        group.acknowledge(seat, version)
        news = self._news[group.address]
        news.member_acknowledged()
        await news.wait_for_newer(version, min(wait, self._longest_wait))
        update = RosterUpdate.since(version, *self._find(who))
        if update.version != version:
            await self._saves.flush()
        return update

    async def wait_until_known(self, who: Identity, wait: float) -> bool:
        """Whether, within `wait`, every member acknowledged a roster with this one in it."""
        group, seat = self._find(who)
        await self._news[group.address].wait_until_known(seat.joined_version, wait)
        self.check_primary()
        return group.known_version >= seat.joined_version

    async def leave(self, who: Identity) -> None:
        """Take a member out. Returns once the switches no longer forward to it."""
        self._remove(who)
        self._metrics.leaves.inc()
        logger.debug("member %d left group %r", who.member_id, who.group)
        await self._settle()

    async def take_turn(self, who: Identity, number: int, wait: float) -> bool:
        """Queue for a turn, or keep the place in the queue, and say whether it came in time."""
        group, seat = self._find(who)
        sender = (group.address, who.member_id)
        relays = self._equipment.driver.relays(seat.member.address)
        self.turns.request(sender, number, relays, time.monotonic())
        self._turns_changed.ring()
        await self._turns_changed.wait_until(
            lambda: self._ended or not self.turns.waiting(sender), min(wait, self._longest_wait)
        )
        self._find(who)
        return not self.turns.waiting(sender)

    def end_turn(self, who: Identity, number: int) -> None:
        """Give up a turn, or the wait for it."""
        group, _ = self._find(who)
        self.turns.release((group.address, who.member_id), number, time.monotonic())
        self._turns_changed.ring()

    async def set_relay(self, tor: int, *, failed: bool) -> None:
        """Route around a relay, or through it again."""
        driver = self._equipment.driver
        await self._drive(partial(driver.fail_relay if failed else driver.restore_relay, tor))
        await self._saves.flush()

    def expire(self, now: float) -> None:
        """End the leases and turns that have run out."""
        for group, member in self.registry.expire(now):
            self._metrics.expiries.inc()
            logger.info("the lease of %s in group %r ran out", member, group.name)
        self._spread_changes()
        self.turns.expire(now)
        self._turns_changed.ring()

    async def catch_up(self) -> None:
        """Store and program what no request waits for, and what failed before."""
        with suppress(RefusedError):
            await self._settle()

    def _find(self, who: Identity) -> tuple[Group, Seat]:
        self.check_primary()
        return self.registry.find(who)

    def _remove(self, who: Identity) -> None:
        self.registry.leave(who, time.monotonic())
        self._spread_changes()

    async def _admit(self, group: Group, seat: Seat) -> Admission:
        self._spread_changes()
        takes_turns = bool(self._equipment.driver.relays(seat.member.address))
        roster = RosterUpdate.since(0, group, seat)
        await self._settle()
        self._last_fault = None
        return Admission(group, seat.member.id, roster, takes_turns)

    async def _settle(self) -> None:
        # The store goes first: it is the fence that keeps a deposed primary from the switches.
        try:
            await self._saves.flush()
            await self._switch_updates.flush()
        except (StoreError, SwitchError) as error:
            self._last_fault = error, time.monotonic()
            raise

    def _fabric_changed(self, status: FabricStatus) -> None:
        if self._ended:
            return
        if status.failed_relays != self.registry.fabric.failed_relays:
            self._saves.mark(records.FABRIC_KEY)
        self.registry.set_fabric(status)
        self._spread_changes()

    def _spread_changes(self) -> None:
        for group, member_id in self.registry.take_changes():
            self._saves.mark(records.group_key(group.name))
            self._switch_updates.mark(group.address)
            if member_id is None:
                self._news.pop(group.address).close()
                continue
            self._saves.mark(records.member_key(group.name, member_id))
            if group.address not in self._news:
                self._news[group.address] = News(group)
            self._news[group.address].roster_changed()
            if member_id not in group.seats:
                self.turns.forget((group.address, member_id), time.monotonic())
                self._turns_changed.ring()

    async def _save(self, keys: set[str]) -> None:
        self.check_primary()
        write = partial(self._equipment.store.write, records.dump(self.registry, keys))
        try:
            await self._equipment.store_worker.run(write)
        except ControllerError as error:
            self.check_primary()
            raise self._failure(StoreError(str(error))) from error
        self._failing.discard(StoreError)

    async def _update_switches(self, addresses: set[str]) -> None:
        changed: dict[str, frozenset[str]] = dict.fromkeys(addresses, frozenset())
        for group in self.registry.groups.values():
            if group.address in addresses:
                changed[group.address] = group.hosts()
        await self._drive(partial(self._equipment.driver.update, changed))

    async def _drive(self, call: Callable[[], None]) -> None:
        self.check_primary()
        try:
            await self._equipment.driver_worker.run(call)
        except InvalidArgumentError as error:
            raise RefusedError(str(error)) from error
        except Exception as error:
            failure = SwitchError(f"the switches could not be programmed: {error}")
            raise self._failure(failure) from error
        self._failing.discard(SwitchError)

    def _failure(self, error: RefusedError) -> RefusedError:
        """Log a fault when it begins, not at each retry."""
        if type(error) not in self._failing:
            self._failing.add(type(error))
            logger.error("%s", error)
        return error
