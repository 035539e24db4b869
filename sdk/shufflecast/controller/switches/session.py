"""One OpenFlow connection: its handshake, requests, and what the switch is known to hold."""

from __future__ import annotations

import asyncio
import itertools
import socket
import struct
from collections.abc import Callable
from typing import Any

from os_ken.ofproto import ofproto_parser
from os_ken.ofproto import ofproto_v1_3 as ofp
from os_ken.ofproto import ofproto_v1_3_parser as parser

from shufflecast.controller.switches import messages
from shufflecast.controller.switches.messages import PROTOCOL
from shufflecast.fabric.rules import Match, Rules

_HEADER = struct.Struct("!BBHI")
_REPLIES = {
    ofp.OFPT_BARRIER_REPLY,
    ofp.OFPT_FEATURES_REPLY,
    ofp.OFPT_MULTIPART_REPLY,
    ofp.OFPT_ROLE_REPLY,
}
_NOT_MASTER = {
    (ofp.OFPET_BAD_REQUEST, ofp.OFPBRC_IS_SLAVE),
    (ofp.OFPET_ROLE_REQUEST_FAILED, ofp.OFPRRFC_STALE),
}


class SessionError(Exception):
    """The connection is of no more use. The switch will make another."""


class SupersededError(SessionError):
    """Another controller has become this switch's master."""

    def __init__(self) -> None:
        super().__init__("another controller has become its master")


class Session:
    """A switch's connection. It lives on the driver's event loop, and nothing else touches it.

    `on_port(number, up)` hears each port's state, in the order that the switch told it.
    """

    def __init__(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self.on_port: Callable[[int, bool], None] = lambda number, up: None
        self._reader, self._writer = reader, writer
        self._xids = (number % 2**32 for number in itertools.count(1))
        self._requests: dict[int, tuple[asyncio.Future[list[Any]], list[Any]]] = {}
        self._refusals: dict[int, str] = {}
        self._tables: dict[int, Rules] = {}
        self._error: SessionError | None = None
        # Otherwise a barrier waits 40 ms for the acknowledgement of the rule before it.
        writer.get_extra_info("socket").setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._send(parser.OFPHello(PROTOCOL))
        self._reading = asyncio.create_task(self._read())

    async def identify(self, timeout: float) -> int:
        """The switch's datapath id."""
        (features,) = await self._request(parser.OFPFeaturesRequest(PROTOCOL), timeout)
        return int(features.datapath_id)

    async def claim(self, generation: int | None, timeout: float) -> int:
        """Become the master, in `generation` or else the next one, and return that generation."""
        if generation is None:
            generation = (int((await self._role(timeout)).generation_id) + 1) % 2**64
        await self._request(
            parser.OFPRoleRequest(PROTOCOL, ofp.OFPCR_ROLE_MASTER, generation), timeout
        )
        return generation

    async def list_ports(self, timeout: float) -> set[int]:
        """The numbers of the switch's ports. Their states go to `on_port`."""
        # Open vSwitch reports no port changes on a connection that it accepted until this is set.
        self._send(parser.OFPSetConfig(PROTOCOL, miss_send_len=ofp.OFPCML_NO_BUFFER))
        parts = await self._request(parser.OFPPortDescStatsRequest(PROTOCOL), timeout)
        return {port.port_no for part in parts for port in part.body}

    async def list_cookies(self, timeout: float) -> set[int]:
        """The cookies of the Shufflecast rules that the switch holds."""
        parts = await self._request(messages.list_rules(), timeout)
        return {rule.cookie for part in parts for rule in part.body}

    def delete(self, cookies: set[int]) -> None:
        """Remove rules, before whatever is sent next takes effect."""
        for cookie in cookies:
            self._send(messages.delete_rule(cookie))
        if cookies:
            self._send(parser.OFPBarrierRequest(PROTOCOL))

    async def program(self, tables: dict[int, Rules], timeout: float) -> list[str]:
        """Send what differs in these tables, and wait for the barrier. Returns any refusals."""
        added: dict[int, Match] = {}
        for table, wanted in tables.items():
            held = self._tables.get(table, {})
            self._tables[table] = dict(wanted)
            # Old rules go first, so that a source is never accepted on two ports at once.
            self.delete({messages.cookie(match) for match in held.keys() - wanted.keys()})
            for match, action in wanted.items():
                if held.get(match) != action:
                    added[self._send(messages.add_rule(match, action))] = match
        await self._request(parser.OFPBarrierRequest(PROTOCOL), timeout)
        refusals = []
        for xid in added.keys() & self._refusals.keys():
            match = added[xid]
            refusals.append(self._refusals.pop(xid))
            # Whatever the switch kept for this match goes too, and the next change tries again.
            self._tables[match.table].pop(match, None)
            self.delete({messages.cookie(match)})
        return refusals

    async def watch(self, interval: float, timeout: float) -> None:
        """Probe the switch for as long as it obeys, then raise `SessionError`."""
        while True:
            await asyncio.wait([self._reading], timeout=interval)
            # OpenFlow 1.3 demotes a master without telling it.
            if (await self._role(timeout)).role != ofp.OFPCR_ROLE_MASTER:
                raise SupersededError

    def close(self, error: SessionError) -> None:
        """End the connection. Every request, now and later, raises the first such `error`."""
        self._error = self._error or error
        self._writer.transport.abort()
        self._reading.cancel()
        for answer, _ in self._requests.values():
            if not answer.done():
                answer.set_exception(self._error)

    def _send(self, message: Any, xid: int | None = None) -> int:
        xid = next(self._xids) if xid is None else xid
        if not self._writer.is_closing():
            message.set_xid(xid)
            message.serialize()
            self._writer.write(message.buf)
        return xid

    async def _role(self, timeout: float) -> Any:
        question = parser.OFPRoleRequest(PROTOCOL, ofp.OFPCR_ROLE_NOCHANGE, 0)
        (answer,) = await self._request(question, timeout)
        return answer

    async def _request(self, message: Any, timeout: float) -> list[Any]:
        if self._error:
            raise self._error
        loop = asyncio.get_running_loop()
        answer: asyncio.Future[list[Any]] = loop.create_future()
        xid = self._send(message)
        self._requests[xid] = answer, []
        timer = loop.call_later(timeout, self.close, SessionError(f"no answer in {timeout:g} s"))
        try:
            return await answer
        finally:
            timer.cancel()
            del self._requests[xid]

    async def _read(self) -> None:
        try:
            while True:
                header = await self._reader.readexactly(_HEADER.size)
                version, kind, length, xid = _HEADER.unpack(header)
                greeting = kind == ofp.OFPT_HELLO and version >= ofp.OFP_VERSION
                if not (greeting or version == ofp.OFP_VERSION) or length < _HEADER.size:
                    raise SessionError("it does not speak OpenFlow 1.3")
                data = header + await self._reader.readexactly(length - _HEADER.size)
                if kind in (*_REPLIES, ofp.OFPT_ECHO_REQUEST, ofp.OFPT_PORT_STATUS, ofp.OFPT_ERROR):
                    self._handle(
                        kind, ofproto_parser.msg(PROTOCOL, version, kind, length, xid, data)
                    )
        except SessionError as error:
            self.close(error)
        except (OSError, asyncio.IncompleteReadError):
            self.close(SessionError("the connection closed"))
        except Exception as error:
            # Without its reader, the session would look alive until a request timed out.
            self.close(SessionError(f"its message could not be handled: {error!r}"))

    def _handle(self, kind: int, message: Any) -> None:
        if message is None:
            raise SessionError("it sent a malformed message")
        if kind == ofp.OFPT_ECHO_REQUEST:
            self._send(parser.OFPEchoReply(PROTOCOL, message.data), message.xid)
        elif kind == ofp.OFPT_PORT_STATUS:
            present = message.reason != ofp.OFPPR_DELETE
            self.on_port(message.desc.port_no, present and messages.is_up(message.desc))
        elif kind == ofp.OFPT_ERROR:
            self._refused(message)
        elif message.xid in self._requests:
            if isinstance(message, parser.OFPPortDescStatsReply):
                for port in message.body:
                    self.on_port(port.port_no, messages.is_up(port))
            answer, parts = self._requests[message.xid]
            parts.append(message)
            more = kind == ofp.OFPT_MULTIPART_REPLY and message.flags & ofp.OFPMPF_REPLY_MORE
            if not more and not answer.done():
                answer.set_result(parts)

    def _refused(self, error: Any) -> None:
        if (error.type, error.code) in _NOT_MASTER:
            raise SupersededError
        if error.type == ofp.OFPET_EXPERIMENTER:
            reason = f"error {error.exp_type} of vendor {error.experimenter:#010x}"
        else:
            reason = ofp.ofp_error_code_to_str(error.type, error.code)
        if error.xid in self._requests:
            raise SessionError(f"it refused a request with {reason}")
        self._refusals[error.xid] = reason
