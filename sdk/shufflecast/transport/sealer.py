"""Seals chunks, and opens them. A sealed chunk is the same on every way that it travels."""

from __future__ import annotations

from shufflecast.transport.keys import PROOF_SIZE, Seal
from shufflecast.transport.protocol.duty import Chunk
from shufflecast.transport.protocol.wire import Header, Kind, MalformedError, read_header


class Sealer:
    def __init__(self, key: bytes) -> None:
        self.encrypt = False
        self.rejected = 0
        self._seal = Seal(key, "chunk")

    def close(self, header: Header, payload: memoryview) -> Chunk:
        encrypt = self.encrypt and header.kind == Kind.CHUNK
        head = (header._replace(kind=Kind.ENCRYPTED_CHUNK) if encrypt else header).encode()
        proof, data = self._seal.close(head, payload, encrypt=encrypt)
        return Chunk(header, head + proof, data)

    def open(
        self, frame: bytes | memoryview, data: memoryview | None = None
    ) -> tuple[Chunk, memoryview] | None:
        """The chunk and its payload, if it is genuine. The data follows the proof unless given."""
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
            encrypted = header.kind == Kind.ENCRYPTED_CHUNK
            payload = self._seal.open(head[:length], head[length:], data, encrypted=encrypted)
        if payload is None:
            self.rejected += 1
            return None
        return Chunk(header, head, data), payload
