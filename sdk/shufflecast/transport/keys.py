"""Everything that is derived from a group's key."""

from __future__ import annotations

import functools
import hmac
import os

from blake3 import blake3
from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

PROOF_SIZE = 28
CIPHER_OVERHEAD = 16

_SALT_SIZE = PROOF_SIZE - CIPHER_OVERHEAD
_LONG = 2**14
# Each payload has a key of its own, so the nonce can be constant.
_NONCE = bytes(12)


def derive(key: bytes, purpose: str) -> bytes:
    """32 bytes that say nothing about the group's key, or about those for other purposes."""
    return blake3(key, derive_key_context=f"shufflecast 1 {purpose}").digest()


def proof_key(key: bytes, purpose: str) -> bytes:
    """The key of a seal's proofs of short payloads."""
    return derive(key, f"{purpose} authentication")


class Seal:
    """Proves that a member wrote a header, which has a fixed size, and its payload.

    A short payload's proof is its keyed BLAKE3 tag. A long one's is a random salt and an
    AES-256-GCM tag, which is quicker there, under a key derived from the salt and the header.
    An encrypted one's is all salt, and the GCM tag ends the ciphertext.
    """

    def __init__(self, key: bytes, purpose: str) -> None:
        self._tagger = functools.partial(blake3, key=proof_key(key, purpose))
        self._cipher_key = derive(key, f"{purpose} cipher")

    def close(
        self, header: bytes, payload: bytes | memoryview, *, encrypt: bool
    ) -> tuple[bytes, bytes | memoryview]:
        """The proof, and the payload as it travels."""
        if encrypt:
            salt = os.urandom(PROOF_SIZE)
            return salt, self._cipher(header, salt).encrypt(_NONCE, payload, None)
        if len(payload) < _LONG:
            return self._tagger(header + payload).digest(PROOF_SIZE), payload
        salt = os.urandom(_SALT_SIZE)
        return salt + self._cipher(header, salt).encrypt(_NONCE, b"", payload), payload

    def open(
        self, header: bytes, proof: bytes, payload: memoryview, *, encrypted: bool
    ) -> memoryview | None:
        """The payload as it was written, or None if anything was changed or forged."""
        try:
            if encrypted:
                return memoryview(self._cipher(header, proof).decrypt(_NONCE, payload, None))
            if len(payload) < _LONG:
                tag = self._tagger(header + payload).digest(PROOF_SIZE)
                return payload if hmac.compare_digest(proof, tag) else None
            self._cipher(header, proof[:_SALT_SIZE]).decrypt(_NONCE, proof[_SALT_SIZE:], payload)
        except InvalidTag:
            return None
        return payload

    def _cipher(self, header: bytes, salt: bytes) -> AESGCM:
        return AESGCM(blake3(header + salt, key=self._cipher_key).digest())
