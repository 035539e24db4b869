"""What a controller does while it is the primary: the rules, joined to the store and the switches.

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

from shufflecast.controller.announcer import Announcer
from shufflecast.controller.driver import FabricStatus, SwitchDriver
from shufflecast.controller.metrics import Metrics
from shufflecast.controller.recovery import Recovery
from shufflecast.controller.rules.group import Changes, Group, Lease
from shufflecast.controller.rules.registry import Identity, MemberView, Registry
from shufflecast.controller.rules.turns import Turns
from shufflecast.controller.scheduling import Batches, Notifier, Worker
from shufflecast.controller.stores import records
from shufflecast.controller.stores.base import Store
from shufflecast.errors import ControllerError, InvalidArgumentError
from shufflecast.membership.protocol import (
    RefusedError,
    StandbyError,
    StoreError,
    SwitchError,
    UnknownMemberError,
)
from shufflecast.roster import Contact

logger = logging.getLogger("shufflecast.controller")

LONGEST_TURN_LEASES = 2
LONGEST_WAIT_LEASES = 0.5


@dataclass(frozen=True)
class Resources:
    """What a controller keeps from one election to the next."""

    lease_seconds: float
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
    def since(cls, version: int, group: Group, lease: Lease) -> RosterUpdate:
        """What a member that has this version lacks."""
        expired = [] if version == group.version else list(group.expired)
        peak = max(lease.peak, len(group.leases))
        return cls(group.version, group.changes_since(version), expired, peak)


@dataclass(frozen=True)
class Admission:
    """The outcome of a join."""

    group: Group
    member_id: int
    roster: RosterUpdate
    takes_turns: bool


class Primary:
    """Serves requests from the records that the store held when this controller took it."""

    def __init__(self, resources: Resources, stored: Mapping[str, str]) -> None:
        self.registry = Registry(resources.lease_seconds)
        self.turns = Turns(resources.lease_seconds * LONGEST_TURN_LEASES)
        self._resources = resources
        self._metrics = resources.metrics
        self._longest_wait = resources.lease_seconds * LONGEST_WAIT_LEASES
        self._saves = Batches(self._save)
        self._switch_updates = Batches(self._update_switches)
        self._turns_changed = Notifier()
        self._failing: set[type[RefusedError]] = set()
        self._last_fault: tuple[RefusedError, float] | None = None
        self._recovery = Recovery(None if stored else resources.grace_ends, resources.lease_seconds)
        self._ended = False
        try:
            records.load(self.registry, stored, time.monotonic())
        except ControllerError as error:
            raise ControllerError(f"cannot use {resources.store.description}: {error}") from None
        self._announcers = {
            group.address: Announcer(group) for group in self.registry.groups.values()
        }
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
        listeners = {group.address: group.hosts() for group in groups if group.leases}
        failed = self.registry.fabric.failed_relays
        driver, worker = self._resources.driver, self._resources.driver_worker
        if (generation := self._resources.store.generation) is not None:
            await worker.run(partial(driver.fence, generation))
        await worker.run(partial(driver.start, listeners, failed, report))
        # With a driver that reports nothing, every member is a source, whatever was stored.
        self._fabric_changed(latest)

    async def end(self) -> None:
        """Send away every request that waits, and let go of the switches."""
        self._ended = True
        for announcer in self._announcers.values():
            announcer.close()
        self._turns_changed.notify_all()
        self._recovery.close()
        await self._resources.driver_worker.run(self._resources.driver.stop)

    @property
    def fault(self) -> RefusedError | None:
        """Why joins are refused. It stands until one succeeds, or for a lease after the last try.

        A disk that is all but full takes the small write that follows a refused join.
        """
        if (
            self._last_fault
            and time.monotonic() - self._last_fault[1] < self.registry.lease_seconds
        ):
            return self._last_fault[0]
        return None

    def check_primary(self) -> None:
        """Refuse to act once deposed."""
        if self._ended or not self._resources.store.held():
            raise StandbyError("it is no longer the primary")

    async def join(self, name: str, contact: Contact, nonce: str, wanted: int) -> Admission:
        """Add a new member. Returns once that is stored and the switches forward to it."""
        await self._recovery.wait_until(lambda: name in self.registry.groups)
        self.check_primary()
        with self._metrics.join_seconds.time():
            group, lease = self.registry.join(name, contact, nonce, wanted, time.monotonic())
            try:
                admission = await self._admit(group, lease)
            except RefusedError:
                who = Identity(name, lease.member.id, group.ticket(lease.member.id))
                with suppress(RefusedError):
                    self._remove(who)
                raise
        self._metrics.joins.inc()
        logger.debug("%s joined group %r", lease.member, name)
        return admission

    async def reinstate(self, who: Identity, contact: Contact, wanted: int) -> Admission:
        """Add again a member whose lease ran out."""
        group, lease = self.registry.reinstate(who, contact, time.monotonic(), wanted)
        admission = await self._admit(group, lease)
        self._metrics.reinstatements.inc()
        logger.info("%s is back in group %r", lease.member, who.group)
        return admission

    async def restore(self, who: Identity, known: MemberView, wanted: int) -> Admission:
        """Take back a member's group, with the member in it."""
        before = self.registry.groups.get(who.group)
        group, lease = self.registry.restore(
            who, known, time.monotonic(), wanted, displace=self._recovery.under_way
        )
        if group is not before:
            outcome = ", in place of a newer one of that name" if group.displaced else ""
            logger.warning("%s has brought back group %r%s", lease.member, who.group, outcome)
        self._recovery.group_restored()
        return await self._admit(group, lease)

    async def poll(self, who: Identity, version: int, wait: float) -> RosterUpdate:
        """Renew a lease, acknowledge `version`, and wait a while for a newer one."""
        try:
            self.registry.check_informed(who, version)
            group, lease = self.registry.renew(who, time.monotonic())
        except UnknownMemberError:
            self._recovery.stranger_called()
            raise
        group.acknowledge(lease, version)
        announcer = self._announcers[group.address]
        announcer.member_acknowledged()
        await announcer.wait_for_newer(version, min(wait, self._longest_wait))
        update = RosterUpdate.since(version, *self._find(who))
        if update.version != version:
            await self._saves.flush()
        return update

    async def wait_until_known(self, who: Identity, wait: float) -> bool:
        """Whether, within `wait`, every member acknowledged a roster with this one in it."""
        group, lease = self._find(who)
        await self._announcers[group.address].wait_until_known(lease.joined_version, wait)
        self.check_primary()
        return group.known_version >= lease.joined_version

    async def leave(self, who: Identity) -> None:
        """Take a member out. Returns once the switches no longer forward to it."""
        self._remove(who)
        self._metrics.leaves.inc()
        logger.debug("member %d left group %r", who.member_id, who.group)
        await self._settle()

    async def take_turn(self, who: Identity, number: int, wait: float) -> bool:
        """Queue for a turn, or keep the place in the queue, and say whether it came in time."""
        group, lease = self._find(who)
        sender = (group.address, who.member_id)
        relays = self._resources.driver.relays(lease.member.address)
        self.turns.request(sender, number, relays, time.monotonic())
        self._turns_changed.notify_all()
        await self._turns_changed.wait_until(
            lambda: self._ended or not self.turns.waiting(sender), min(wait, self._longest_wait)
        )
        self._find(who)
        return not self.turns.waiting(sender)

    def end_turn(self, who: Identity, number: int) -> None:
        """Give up a turn, or the wait for it."""
        group, _ = self._find(who)
        self.turns.release((group.address, who.member_id), number, time.monotonic())
        self._turns_changed.notify_all()

    async def set_relay(self, tor: int, *, failed: bool) -> None:
        """Route around a relay, or through it again."""
        driver = self._resources.driver
        await self._drive(partial(driver.fail_relay if failed else driver.restore_relay, tor))
        await self._saves.flush()

    def expire(self, now: float) -> None:
        """End the leases and turns that have run out."""
        for group, member in self.registry.expire(now):
            self._metrics.expiries.inc()
            logger.info("the lease of %s in group %r ran out", member, group.name)
        self._spread_changes()
        self.turns.expire(now)
        self._turns_changed.notify_all()

    async def catch_up(self) -> None:
        """Store and program what no request waits for, and what failed before."""
        with suppress(RefusedError):
            await self._settle()

    def _find(self, who: Identity) -> tuple[Group, Lease]:
        self.check_primary()
        return self.registry.find(who)

    def _remove(self, who: Identity) -> None:
        self.registry.leave(who, time.monotonic())
        self._spread_changes()

    async def _admit(self, group: Group, lease: Lease) -> Admission:
        self._spread_changes()
        takes_turns = bool(self._resources.driver.relays(lease.member.address))
        roster = RosterUpdate.since(0, group, lease)
        await self._settle()
        self._last_fault = None
        return Admission(group, lease.member.id, roster, takes_turns)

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
                self._announcers.pop(group.address).close()
                continue
            self._saves.mark(records.member_key(group.name, member_id))
            if group.address not in self._announcers:
                self._announcers[group.address] = Announcer(group)
            self._announcers[group.address].roster_changed()
            if member_id not in group.leases:
                self.turns.forget((group.address, member_id), time.monotonic())
                self._turns_changed.notify_all()

    async def _save(self, keys: set[str]) -> None:
        self.check_primary()
        write = partial(self._resources.store.write, records.dump(self.registry, keys))
        try:
            await self._resources.store_worker.run(write)
        except ControllerError as error:
            self.check_primary()
            raise self._failure(StoreError(str(error))) from error
        self._failing.discard(StoreError)

    async def _update_switches(self, addresses: set[str]) -> None:
        changed: dict[str, frozenset[str]] = dict.fromkeys(addresses, frozenset())
        for group in self.registry.groups.values():
            if group.address in addresses:
                changed[group.address] = group.hosts()
        await self._drive(partial(self._resources.driver.update, changed))

    async def _drive(self, call: Callable[[], None]) -> None:
        self.check_primary()
        try:
            await self._resources.driver_worker.run(call)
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
