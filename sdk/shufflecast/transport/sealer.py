"""Seals chunks, and opens them. A sealed chunk is the same on every way that it travels."""

from __future__ import annotations

from shufflecast.transport.keys import PROOF_SIZE, Seal
from shufflecast.transport.protocol.wire import Header, Kind, MalformedError, read_header

_ENCRYPTED = int(Kind.ENCRYPTED_CHUNK)


class Sealer:
    def __init__(self, key: bytes) -> None:
        self.encrypt = False
        self.rejected = 0
        self._seal = Seal(key, "chunk")

    def close(self, header: Header, payload: memoryview) -> tuple[bytes, bytes | memoryview]:
        """The head, which is the header and the proof, and the data as it travels."""
        encrypt = self.encrypt and header.kind == Kind.CHUNK
        head = (header._replace(kind=Kind.ENCRYPTED_CHUNK) if encrypt else header).encode()
        proof, data = self._seal.close(head, payload, encrypt=encrypt)
        return head + proof, data

    def open(
        self, frame: bytes | memoryview, data: memoryview | None = None
    ) -> tuple[Header, memoryview, bytes, memoryview] | None:
        """A genuine chunk's header, payload, head and data. The data is in `frame` unless given."""
        try:
            header, length = read_header(frame)
        except MalformedError:
            self.rejected += 1
            return None
        end = length + PROOF_SIZE
        head = bytes(frame[:end])
        if data is None:
            data = memoryview(frame)[end:]
        payload = None
        if len(head) == end:
            encrypted = header[0] == _ENCRYPTED
            payload = self._seal.open(head[:length], head[length:], data, encrypted=encrypted)
        if payload is None:
            self.rejected += 1
            return None
        return header, payload, head, data

    def open_burst(self, frame: memoryview, proven: bool) -> tuple[Header, memoryview] | None:
        """A genuine frame's header and payload. The lane has `proven` most short ones already."""
        if not proven:
            opened = self.open(frame)
            return opened and opened[:2]
        try:
            header, length = read_header(frame)
        except MalformedError:
            self.rejected += 1
            return None
        return header, frame[length + PROOF_SIZE :]
