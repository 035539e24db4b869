"""The controller at which a job meets: the user's, or else one that a process of the job embeds."""

from __future__ import annotations

import datetime
import os
import secrets
import threading
from typing import TYPE_CHECKING, Any, NamedTuple

from shufflecast.group import Group, join
from shufflecast.membership.protocol import pinning_token

if TYPE_CHECKING:
    from shufflecast.controller import Controller


class Invitation(NamedTuple):
    """All that it takes to join a group. It is a secret."""

    controller: str
    token: str | None
    name: str

    def join(self, **settings: Any) -> Group:
        """Join the group, with the other keywords of `shufflecast.join`."""
        return join(self.name, controller=self.controller, token=self.token, **settings)

    def __repr__(self) -> str:
        return f"<Invitation to {self.name} at {self.controller}>"


class Venue:
    """Issues invitations, and keeps the controllers that it embeds for them until `close`."""

    def __init__(self) -> None:
        self._embedded: dict[tuple[str, int], tuple[Controller, str]] = {}
        self._lock = threading.Lock()

    @property
    def embeds(self) -> bool:
        """False if SHUFFLECAST_CONTROLLER names a controller to use instead."""
        return not os.environ.get("SHUFFLECAST_CONTROLLER")

    def invite(
        self, prefix: str, address: str, port: int = 0, *, ports: str | range | None = None
    ) -> Invitation:
        """Invite to a group whose name starts with `prefix`, and that no earlier group has had.

        An embedded controller listens on `address` and `port`, and serves later invitations too.
        Port 0 is a free one of the setting `ports`.
        """
        name = f"{prefix}-{secrets.token_hex(12)}"
        if not self.embeds:
            token = os.environ.get("SHUFFLECAST_TOKEN") or None
            return Invitation(os.environ["SHUFFLECAST_CONTROLLER"], token, name)
        with self._lock:
            if (address, port) not in self._embedded:
                self._embedded[address, port] = _embed(f"{address}:{port}", ports)
            controller, token = self._embedded[address, port]
        # Release 0.1.0 follows the URL. Later members find the pin in the token, and insist on TLS.
        return Invitation(controller.url.replace("https:", "http:", 1), token, name)

    def close(self) -> None:
        """Stop the embedded controllers. A later invitation starts a new one."""
        with self._lock:
            while self._embedded:
                _, (controller, _) = self._embedded.popitem()
                controller.close()


def _embed(listen: str, ports: str | range | None) -> tuple[Controller, str]:
    """Start a controller with a throwaway certificate. Return it and the token that pins it."""
    from shufflecast.controller import Controller

    fingerprint, pem = _certificate()
    token = pinning_token(fingerprint, secrets.token_urlsafe(32))
    # OpenSSL reads keys from files only. This one has no name, and is on no disk.
    with open(os.memfd_create("shufflecast-tls"), "wb", buffering=0) as file:
        file.write(pem)
        path = f"/proc/self/fd/{file.fileno()}"
        return Controller(listen, token=token, grace=0, tls_cert=path, ports=ports), token


def _certificate() -> tuple[bytes, bytes]:
    """Return a new certificate's SHA-256, and it with its key. Only the hash is ever checked."""
    from cryptography import x509
    from cryptography.hazmat.primitives.asymmetric import ec
    from cryptography.hazmat.primitives.hashes import SHA256
    from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat

    key = ec.generate_private_key(ec.SECP256R1())
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "shufflecast")])
    certificate = x509.CertificateBuilder(
        issuer_name=name,
        subject_name=name,
        public_key=key.public_key(),
        serial_number=x509.random_serial_number(),
        not_valid_before=datetime.datetime(2000, 1, 1),
        not_valid_after=datetime.datetime(9999, 12, 31),
    ).sign(key, SHA256())
    secret = key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption())
    return certificate.fingerprint(SHA256()), certificate.public_bytes(Encoding.PEM) + secret
