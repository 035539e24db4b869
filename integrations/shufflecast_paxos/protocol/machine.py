"""The application's state machine, behind a table of sessions that applies each command once.

A command carries its `session` and `number`, which identify it across retries, and:

- `floor`: its session waits for no lower number, so their results can go and their retries
  are dropped;
- `since`: a slot that was decided before the command was first sent. The table forgets the
  session idle for longest, and a command older than what was forgotten cannot be told from a
  repeat, so it is answered EXPIRED and not applied;
- `after`: a number of its session that has to be applied first, or 0.

Whether a command is applied depends on the log alone, never on what `apply` returns or raises.
"""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import msgpack

from shufflecast.errors import InvalidArgumentError
from shufflecast_paxos.errors import ApplyError, OutcomeUnknownError
from shufflecast_paxos.protocol.messages import DONE, EXPIRED, MAX_VALUE, RAISED, Answer, Command

_SNAPSHOT_VERSION = 1
_MAX_ERROR_TEXT = 800


@dataclass(frozen=True)
class Application:
    """The functions that the user gave to `Replica`."""

    apply: Callable[[bytes], Any]
    query: Callable[[bytes], Any] | None = None
    snapshot: Callable[[], bytes] | None = None
    restore: Callable[[bytes], object] | None = None


@dataclass(slots=True)
class _Session:
    forgotten: int  # the table's `_forgotten` when this session entered it
    used: int
    floor: int
    answers: dict[int, Answer]


Outcome = tuple[Any, Exception | None]
"""A result, or the error to raise in its place."""


def outcome_of(answer: Answer) -> Outcome:
    """What the caller gets for an answer that came from the network or the session table."""
    _, status, payload = answer
    if status == DONE:
        try:
            return msgpack.unpackb(payload, strict_map_key=False), None
        except (TypeError, ValueError) as error:
            return None, ApplyError(f"the call succeeded, but its result cannot be read: {error}")
    if status == RAISED:
        return None, ApplyError(payload.decode(errors="replace"))
    return None, OutcomeUnknownError(
        "the outcome is unknown: the command waited so long that the replicas no longer "
        "remember whether they applied it"
    )


class Machine:
    """Applies decided commands."""

    def __init__(self, application: Application, max_sessions: int) -> None:
        self._application, self._max_sessions = application, max_sessions
        self._sessions: OrderedDict[int, _Session] = OrderedDict()
        self._forgotten = 0  # the last slot that used a session no longer in the table
        self._pack = msgpack.Packer().pack

    def answer_to(self, session: int, number: int) -> Answer | None:
        """The remembered answer to a command that has been applied."""
        known = self._sessions.get(session)
        return known.answers.get(number) if known else None

    def apply(self, slot: int, command: Command) -> tuple[Answer | None, Outcome | None]:
        """Return the answer, if one is due, and the outcome itself if `apply` ran just now."""
        session_id, number, floor, since, after, _, payload = command
        session = self._session(session_id, slot)
        answers = session.answers
        if floor > session.floor:
            few = floor - session.floor <= len(answers)
            for old in range(session.floor, floor) if few else [n for n in answers if n < floor]:
                answers.pop(old, None)
            session.floor = floor
        if number in answers or number < session.floor:
            return answers.get(number), None
        if since < session.forgotten:
            return (number, EXPIRED, b""), None
        if after >= session.floor and after not in answers:
            return None, None  # it overtook its predecessor, and will be sent again
        answers[number], outcome = self._call("apply", self._application.apply, number, payload)
        return answers[number], outcome

    def _session(self, session_id: int, slot: int) -> _Session:
        session = self._sessions.get(session_id)
        if session is None:
            session = self._sessions[session_id] = _Session(self._forgotten, slot, 1, {})
            if len(self._sessions) > self._max_sessions:
                self._forgotten = self._sessions.popitem(last=False)[1].used
        else:
            session.used = slot
            self._sessions.move_to_end(session_id)
        return session

    def query(self, number: int, payload: bytes) -> tuple[Answer, Outcome]:
        """Answer a read from the present state."""
        return self._call("query", self._application.query or _no_query, number, payload)

    def _call(
        self, name: str, function: Callable[[bytes], Any], number: int, payload: bytes
    ) -> tuple[Answer, Outcome]:
        try:
            result = function(payload)
        except MemoryError:
            raise  # this host's trouble, not the command's: going on would split the replicas
        except Exception as cause:
            error = ApplyError(f"{name} raised {cause!r}"[:_MAX_ERROR_TEXT])
            error.__cause__ = cause
            return (number, RAISED, str(error).encode(errors="replace")), (None, error)
        try:
            encoded = self._pack(result)
            if len(encoded) > MAX_VALUE + 5:  # 5 bytes give the length of the largest value
                raise ValueError(f"it takes {len(encoded)} bytes and the limit is {MAX_VALUE}")
        except (TypeError, ValueError, OverflowError, BufferError) as cause:
            text = f"{name} succeeded, but its result cannot be sent: {cause}"[:_MAX_ERROR_TEXT]
            return (number, RAISED, text.encode(errors="replace")), (result, None)
        return (number, DONE, encoded), (result, None)

    def snapshot(self) -> bytes:
        """The application's state and the session table."""
        assert self._application.snapshot is not None
        state = self._application.snapshot()
        if not isinstance(state, bytes | bytearray | memoryview):
            raise InvalidArgumentError(f"snapshot must return bytes, not {type(state).__name__}")
        sessions = [
            (key, session.forgotten, session.used, session.floor, list(session.answers.values()))
            for key, session in self._sessions.items()
        ]
        return bytes(msgpack.packb((_SNAPSHOT_VERSION, self._forgotten, sessions, state)))

    def restore(self, snapshot: bytes) -> None:
        """Replace the state with one from `snapshot`."""
        if self._application.restore is None:
            raise InvalidArgumentError(
                "this cluster takes snapshots, so every replica needs snapshot= and restore="
            )
        version, *fields = msgpack.unpackb(snapshot, use_list=False)
        if version != _SNAPSHOT_VERSION:
            raise InvalidArgumentError(f"a snapshot of version {version} needs a newer release")
        self._forgotten, sessions, state = fields
        self._sessions = OrderedDict(
            (key, _Session(forgotten, used, floor, {answer[0]: answer for answer in answers}))
            for key, forgotten, used, floor, answers in sessions
        )
        self._application.restore(state)


def _no_query(payload: bytes) -> None:
    raise NotImplementedError("this replica was started without query=")
