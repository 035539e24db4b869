"""Everything that is derived from a group's key."""

from __future__ import annotations

import hmac
import os
from typing import TYPE_CHECKING

from blake3 import blake3

if TYPE_CHECKING:
    from cryptography.hazmat.primitives.ciphers.aead import AESGCM

PROOF_SIZE = 16
CIPHER_OVERHEAD = 16

# Each payload is encrypted under a key of its own, so the nonce can be constant.
_NONCE = bytes(12)


def derive(key: bytes, purpose: str) -> bytes:
    """32 bytes that say nothing about the group's key, or about those for other purposes."""
    return blake3(key, derive_key_context=f"shufflecast 1 {purpose}").digest()


class Seal:
    """Proves that a member wrote a header and its payload.

    The proof is a keyed BLAKE3 tag. With encryption it is the random salt from which the payload's
    AES-256-GCM key is derived, and the tag ends the ciphertext. Headers have a fixed size.
    """

    def __init__(self, key: bytes, purpose: str) -> None:
        self._tag_key = derive(key, f"{purpose} authentication")
        self._cipher_key = derive(key, f"{purpose} encryption")

    def close(
        self, header: bytes, payload: bytes | memoryview, *, encrypt: bool
    ) -> tuple[bytes, bytes | memoryview]:
        """The proof, and the payload as it travels."""
        if not encrypt:
            return self._tag(header, payload), payload
        salt = os.urandom(PROOF_SIZE)
        return salt, self._cipher(salt).encrypt(_NONCE, payload, header)

    def open(
        self, header: bytes, proof: bytes, payload: memoryview, *, encrypted: bool
    ) -> memoryview | None:
        """The payload as it was written, or None if anything was changed or forged."""
        if not encrypted:
            return payload if hmac.compare_digest(proof, self._tag(header, payload)) else None
        from cryptography.exceptions import InvalidTag

        try:
            return memoryview(self._cipher(proof).decrypt(_NONCE, payload, header))
        except InvalidTag:
            return None

    def _tag(self, header: bytes, payload: bytes | memoryview) -> bytes:
        return blake3(header, key=self._tag_key).update(payload).digest(PROOF_SIZE)

    def _cipher(self, salt: bytes) -> AESGCM:
        # Imported late: it loads OpenSSL, and most groups never encrypt.
        from cryptography.hazmat.primitives.ciphers.aead import AESGCM

        return AESGCM(blake3(salt, key=self._cipher_key).digest())
