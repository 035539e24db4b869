"""One member's side of the controller's protocol: its place, its lease, the roster and turns."""

from __future__ import annotations

import logging
import math
import numbers
import os
import random
import secrets
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import asdict, fields
from typing import Any

from shufflecast.errors import (
    ControllerError,
    ControllerUnreachableError,
    DeadlineError,
    GroupClosedError,
    InvalidArgumentError,
    ShufflecastError,
)
from shufflecast.membership.client import PATIENCE, Client, RequestRefusedError
from shufflecast.membership.protocol import (
    MAX_GROUP_SIZE,
    MAX_LABEL_LENGTH,
    MAX_WAIT_SECONDS,
    DisplacedError,
    LeaseExpiredError,
    UnknownMemberError,
    check_group_name,
)
from shufflecast.roster import Contact, Member, Place, Roster

logger = logging.getLogger("shufflecast")

# What a member will spend on a request that it can do without.
BRIEF_SECONDS = 1.0
# Renewals are most of a controller's work, so they are as rare as leaves time to repeat a lost one.
POLL_LEASES = 0.45
POLL_PATIENCE = 3.0
# A restart, or a job that closes its controller just before its last members, needs no warning.
QUIET_OUTAGE_LEASES = 0.2
# The longest pause between two tries, while the controller refuses and while it is away. The second
# is short, so that a controller that restarts hears of its old groups before it founds new ones.
REFUSED_PAUSE = 0.75
ABSENT_PAUSE = 0.15
# Its own generator: jitter must not draw from a job's seeded one.
_jitter = random.SystemRandom()
_MEMBER_FIELDS = frozenset(field.name for field in fields(Member))


class Membership:
    """A place in a group, from the moment the switches forward to it until `leave`."""

    def __init__(
        self,
        client: Client,
        group_name: str,
        contact: Contact,
        size: int | None = None,
        timeout: float | None = None,
    ) -> None:
        check_group_name(group_name)
        _check_label(contact.label)
        if size is not None:
            _check_size(size)
        self._contact = asdict(contact)
        self._wanted = int(size or 0)
        self._pid = os.getpid()
        self._changed = threading.Condition()
        self._left = threading.Event()
        self._thread: threading.Thread | None = None
        self._peak = 0
        self._trouble: str | None = None
        self._failing_since: float | None = None
        self._restore_at = 0.0
        self.dismissal: str | None = None
        """Why the controller has put this member out for good, if it has."""
        self._turn_lock = threading.Lock()
        self._turn_number = 0
        self._client = client.clone()
        try:
            self._register(group_name, timeout)
        except BaseException:
            self._client.close()
            raise

    def _register(self, name: str, timeout: float | None) -> None:
        nonce = secrets.token_hex(16)
        request = {"group": name, "contact": self._contact, "nonce": nonce, "size": self._wanted}
        # Even a timeout of 0, which means "do not wait for others", needs one round trip.
        patience = PATIENCE if timeout is None else min(PATIENCE, max(timeout, BRIEF_SECONDS))
        answer = self._client.call("POST", "/v1/join", request, patience=patience)
        try:
            member_id, key = answer["member_id"], bytes.fromhex(answer["key"])
            self.place = Place(name, member_id, answer["address"], answer["port"], key)
            self.roster = _updated(Roster(0, {}), answer["roster"])
            self._identity = {
                "group": name,
                "member_id": member_id,
                "ticket": answer["ticket"],
                "address": self.place.address,
            }
            self._first_peak: int = answer["roster"]["peak"]
            self._lease: float = answer["lease"]
            self._takes_turns: bool = answer["takes_turns"]
        except (KeyError, TypeError, ValueError):
            urls = ", ".join(self._client.urls)
            raise ControllerError(f"{urls} did not answer as a Shufflecast controller") from None

    def start(
        self, on_roster: Callable[[Roster], None], on_dismissal: Callable[[], None] | None = None
    ) -> None:
        """Keep the lease from a thread, which calls `on_roster` with this and each later roster.

        The other members are told that this one knows of them only after `on_roster` returns.
        `on_dismissal` is called if the place is lost for good, and must `leave`.
        """
        self._thread = threading.Thread(
            target=self._follow,
            args=(on_roster, on_dismissal or self.leave),
            name="shufflecast-lease",
            daemon=True,
        )
        self._thread.start()

    def wait_for(self, size: int, timeout: float | None = None) -> None:
        """Wait until the group has `size` members, or has had since this one joined."""
        _check_size(size)
        self._check_present()
        limit = None if timeout is None else min(timeout, threading.TIMEOUT_MAX)
        with self._changed:
            self._changed.wait_for(lambda: self._peak >= size or self._left.is_set(), limit)
        self._check_present()
        if self._peak >= size:
            return
        count = self._count_members()
        if self._peak < size:
            raise DeadlineError(
                f"only {min(count, size - 1)} of {size} members joined group {self.place.group!r} "
                f"within {timeout:g} s" + (f" ({self._trouble})" if self._trouble else "")
            )

    def wait_until_known(self, timeout: float | None) -> None:
        """Wait until every member has acted on a roster with this one in it, or the time is up."""
        with suppress(ShufflecastError):
            self._wait_at_controller("/v1/await-known", _deadline(timeout), 0.25)

    @contextmanager
    def turn(self, timeout: float | None = None) -> Iterator[None]:
        """Wait until no earlier sender needs this member's relays, and hold them in the block.

        Turns only spare the network, so the block runs without one if the controller is away.
        """
        if not self._takes_turns or self._failing_since is not None:
            yield
            return
        self._check_present()
        deadline = _deadline(timeout)
        late = f"the deadline passed while waiting for a turn to send in {self.place.group!r}"
        if not self._turn_lock.acquire(timeout=min(_remaining(deadline), threading.TIMEOUT_MAX)):
            raise DeadlineError(late)
        self._turn_number += 1
        number, answered = self._turn_number, True
        try:
            try:
                if not self._wait_at_controller("/v1/take-turn", deadline, number=number):
                    raise DeadlineError(late)
            except ControllerError:
                answered = False
            self._check_present()
            yield
        finally:
            try:
                # A turn that is never given back lapses by itself.
                with suppress(ShufflecastError):
                    patience = BRIEF_SECONDS if answered else 0.1
                    self._post("/v1/end-turn", patience, number=number)
            finally:
                self._turn_lock.release()

    def leave(self) -> None:
        """Give up the place. Never raises. In a forked child it does nothing."""
        if os.getpid() != self._pid:
            return
        with self._changed:
            if self._left.is_set():
                return
            self._left.set()
            self._changed.notify_all()
        deadline = time.monotonic() + BRIEF_SECONDS
        self._client.close()
        with self._client.clone() as client:
            try:
                client.call("POST", "/v1/leave", self._identity, patience=BRIEF_SECONDS, grace=0)
            except ShufflecastError as error:
                logger.debug("left group %r unannounced: %s", self.place.group, error)
        if self._thread and self._thread is not threading.current_thread():
            self._thread.join(_remaining(deadline) + 0.2)

    def _check_present(self) -> None:
        if self._left.is_set() or os.getpid() != self._pid:
            raise GroupClosedError(self.dismissal or f"group {self.place.group!r} is closed")

    def _post(self, path: str, patience: float, wait: float = 0.0, **more: object) -> Any:
        body = {**self._identity, "wait": wait, **more}
        return self._client.call(
            "POST", path, body, patience=patience, held=wait, connect=BRIEF_SECONDS, grace=0
        )

    def _wait_at_controller(
        self, path: str, deadline: float, patience: float = BRIEF_SECONDS, **more: object
    ) -> bool:
        while True:
            wait = min(_remaining(deadline), BRIEF_SECONDS)
            if self._post(path, patience, wait, **more)["done"]:
                return True
            if not _remaining(deadline):
                return False

    def _count_members(self) -> int:
        """Ask afresh, because a group that is still gathering is not told of each arrival."""
        with suppress(ShufflecastError):
            return len(self._post("/v1/poll", 0.25, version=0)["members"])
        return len(self.roster.members)

    def _follow(
        self, on_roster: Callable[[Roster], None], on_dismissal: Callable[[], None]
    ) -> None:
        self._publish(on_roster, self.roster, self._first_peak)
        while not self._left.is_set():
            try:
                update = self._poll()
                roster = _updated(self.roster, update)
                peak = update["peak"]
            except (ShufflecastError, KeyError, TypeError) as error:
                if getattr(error, "status", None) == DisplacedError.status:
                    self.dismissal = str(error)
                    logger.error("group %r is closed: %s", self.place.group, error)
                    on_dismissal()
                    return
                self._note_trouble(error)
                pause = REFUSED_PAUSE
                if isinstance(error, ControllerUnreachableError):
                    pause, self._restore_at = ABSENT_PAUSE, 0.0
                self._left.wait(min(self._lease * 0.075, pause) * _jitter.uniform(1 / 3, 1))
                continue
            self._failing_since = None
            if self._trouble:
                self._trouble = None
                logger.info("group %r has its controller again", self.place.group)
            if roster is not self.roster:
                self._publish(on_roster, roster, peak)

    def _poll(self) -> Any:
        # Uneven waits spread out the renewals of members that were all answered together.
        wait = min(self._lease * POLL_LEASES, MAX_WAIT_SECONDS) * _jitter.uniform(0.8, 1)
        if self._failing_since is not None:
            wait = 0
        try:
            return self._post("/v1/poll", POLL_PATIENCE, wait, version=self.roster.version)
        except RequestRefusedError as error:
            if error.status == LeaseExpiredError.status:
                return self._rejoin()
            if error.status == UnknownMemberError.status and time.monotonic() >= self._restore_at:
                return self._restore()
            raise

    def _come_back(self, path: str, **more: Any) -> Any:
        size = self._wanted if self._peak < self._wanted else 0
        answer = self._post(path, POLL_PATIENCE, contact=self._contact, size=size, **more)
        self._lease, self._takes_turns = answer["lease"], answer["takes_turns"]
        return answer["roster"]

    def _rejoin(self) -> Any:
        update = self._come_back("/v1/rejoin")
        logger.warning(
            "member %d was out of group %r because its lease ran out, and is back",
            self.place.member_id,
            self.place.group,
        )
        return update

    def _restore(self) -> Any:
        """Tell a controller that has lost the group all that this member knows of it."""
        members = [asdict(member) for member in self.roster.members.values()]
        try:
            return self._come_back(
                "/v1/restore",
                key=self.place.key.hex(),
                version=self.roster.version,
                members=members,
            )
        except (RequestRefusedError, InvalidArgumentError) as error:
            # A roster is costly to send, and a refusal is likely to last.
            self._restore_at = time.monotonic() + self._lease / 2
            raise RequestRefusedError(str(error), UnknownMemberError.status) from error

    def _publish(self, on_roster: Callable[[Roster], None], roster: Roster, peak: int) -> None:
        if self._left.is_set():
            return
        self.roster = roster
        try:
            on_roster(roster)
        except Exception:
            # The lease must outlive a fault in the callback.
            logger.exception("could not act on the roster of group %r", self.place.group)
        with self._changed:
            self._peak = max(self._peak, peak)
            self._changed.notify_all()

    def _note_trouble(self, error: Exception) -> None:
        """Warn once for an outage, and once more if it turns out that the group was lost."""
        lost = "the controller has lost the group, and does not take it back"
        is_lost = getattr(error, "status", None) == UnknownMemberError.status
        if self._failing_since is None:
            self._failing_since = time.monotonic()
        brief = time.monotonic() - self._failing_since < self._lease * QUIET_OUTAGE_LEASES
        if self._left.is_set() or (self._trouble or "").startswith(lost):
            return
        if not is_lost and (brief or self._trouble):
            return
        self._trouble = f"{lost} ({error})" if is_lost else str(error)
        logger.warning(
            "group %r goes on with the members it has: %s", self.place.group, self._trouble
        )


def _updated(roster: Roster, update: Mapping[str, Any]) -> Roster:
    """The roster after an answer of the controller. The same object if that changes nothing."""
    if update["version"] <= roster.version:
        return roster
    members = {} if update["complete"] else dict(roster.members)
    for member_id in update["departed"]:
        members.pop(member_id, None)
    for member in update["members"]:
        members[member["id"]] = _member(member)
    return Roster(update["version"], dict(sorted(members.items())), frozenset(update["expired"]))


def _member(told: dict[str, Any]) -> Member:
    """A member as the controller tells it, without the fields that a later controller adds."""
    if not _MEMBER_FIELDS.issuperset(told):
        told = {name: told[name] for name in _MEMBER_FIELDS.intersection(told)}
    return Member(**told)


def _check_size(size: object) -> None:
    if not isinstance(size, numbers.Integral) or not 1 <= int(size) <= MAX_GROUP_SIZE:
        raise InvalidArgumentError(f"size must be 1 to {MAX_GROUP_SIZE} members, not {size!r}")


def _check_label(label: object) -> None:
    if not isinstance(label, str) or len(label) > MAX_LABEL_LENGTH:
        raise InvalidArgumentError(f"label must be text of at most {MAX_LABEL_LENGTH} characters")


def _deadline(timeout: float | None) -> float:
    return math.inf if timeout is None else time.monotonic() + timeout


def _remaining(deadline: float) -> float:
    return max(0.0, deadline - time.monotonic())
