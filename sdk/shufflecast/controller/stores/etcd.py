"""The controller's records in etcd, which also decides which controller is the primary.

The primary is whoever created the key PREFIX + "primary", which lives on an etcd lease. Two fences
keep a deposed primary harmless. Each write is a transaction that etcd carries out only while that
very key exists. And the primary stops answering once its lease may have run out, by its own clock,
counted from before it sent the last renewal.
"""

from __future__ import annotations

import base64
import logging
import threading
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from shufflecast.controller.stores.base import Records, Store
from shufflecast.controller.stores.etcd_gateway import REQUEST_SECONDS, EtcdGateway
from shufflecast.errors import ControllerError

logger = logging.getLogger("shufflecast.controller")

# The least that etcd grants with its default election timeout. It is most of a failover's time.
LEASE_SECONDS = 2
RENEWAL_PAUSE = 0.25
RENEWAL_SECONDS = 0.7
# etcd's default for --max-txn-ops.
TRANSACTION_SIZE = 128


@dataclass
class _Claim:
    """One spell as the primary. Once lost, it stays lost."""

    lease_id: str
    revision: str
    seconds: int
    valid_until: float
    lost: threading.Event = field(default_factory=threading.Event)

    def holds(self) -> bool:
        if time.monotonic() >= self.valid_until:
            self.lost.set()
        return not self.lost.is_set()


class EtcdStore(Store):
    """Records that several controllers share, of which one at a time may write."""

    def __init__(self, gateway: EtcdGateway, prefix: str, controller_url: str) -> None:
        self._gateway = gateway
        self._url = controller_url
        prefix = prefix.removesuffix("/")
        self._primary_key = _encode(f"{prefix}/primary")
        self._records_prefix = f"{prefix}/records/"
        self._claim: _Claim | None = None
        self._renewer: threading.Thread | None = None
        self.description = f"the state under {prefix}/ in etcd"

    def acquire(self) -> dict[str, str] | None:
        self.resign()
        if self._gateway.call("kv/range", {"key": self._primary_key}).get("kvs"):
            return None
        asked = time.monotonic()
        lease = self._gateway.call("lease/grant", {"TTL": LEASE_SECONDS})
        put = {"key": self._primary_key, "value": _encode(self._url), "lease": lease["ID"]}
        outcome = self._transact("0", [{"request_put": put}])
        if not outcome.get("succeeded"):
            return None
        seconds = int(lease["TTL"])
        self._claim = _Claim(lease["ID"], outcome["header"]["revision"], seconds, asked + seconds)
        self.generation = int(self._claim.revision)
        self._renewer = threading.Thread(
            target=self._keep_renewing, args=(self._claim,), name="shufflecast-etcd", daemon=True
        )
        self._renewer.start()
        try:
            return self._read_records()
        except ControllerError:
            self.resign()
            raise

    def held(self) -> bool:
        claim = self._claim
        return claim is not None and claim.holds()

    def write(self, records: Records) -> None:
        claim = self._claim
        if claim is None:
            raise ControllerError("this controller is not the primary")
        operations = [self._operation(key, value) for key, value in records]
        try:
            for start in range(0, len(operations), TRANSACTION_SIZE):
                batch = operations[start : start + TRANSACTION_SIZE]
                if not self._transact(claim.revision, batch).get("succeeded"):
                    raise ControllerError("another controller has become the primary")
        except ControllerError as error:
            # A write that timed out may still land, after a newer one. A new claim fences it off.
            logger.warning("%s", error)
            claim.lost.set()
            raise

    def resign(self) -> None:
        claim, self._claim = self._claim, None
        if claim is not None:
            claim.lost.set()
            with suppress(ControllerError):  # The lease then runs out by itself.
                self._gateway.call("lease/revoke", {"ID": claim.lease_id}, RENEWAL_SECONDS)

    def close(self) -> None:
        self.resign()
        self._gateway.close()
        if self._renewer:
            self._renewer.join(REQUEST_SECONDS)

    def _transact(self, revision: str, operations: Sequence[Mapping[str, object]]) -> Any:
        """Do the operations if the primary's key was made at this revision (0: is absent)."""
        fence = {"key": self._primary_key, "target": "CREATE", "create_revision": revision}
        body = {"compare": [fence], "success": operations}
        # Sent to a second URL, its first copy might land later, on top of a newer write.
        return self._gateway.call("kv/txn", body, repeatable=False)

    def _operation(self, key: str, value: str | None) -> dict[str, object]:
        stored_key = _encode(self._records_prefix + key)
        if value is None:
            return {"request_delete_range": {"key": stored_key}}
        return {"request_put": {"key": stored_key, "value": _encode(value)}}

    def _read_records(self) -> dict[str, str]:
        # "0" follows "/", so this range is every key with the prefix.
        everything = {
            "key": _encode(self._records_prefix),
            "range_end": _encode(self._records_prefix[:-1] + "0"),
        }
        return {
            _decode(pair["key"]).removeprefix(self._records_prefix): _decode(pair.get("value", ""))
            for pair in self._gateway.call("kv/range", everything).get("kvs", [])
        }

    def _keep_renewing(self, claim: _Claim) -> None:
        while not claim.lost.wait(RENEWAL_PAUSE) and claim.holds():
            asked = time.monotonic()
            with suppress(ControllerError):
                answer = self._gateway.call(
                    "lease/keepalive", {"ID": claim.lease_id}, RENEWAL_SECONDS
                )
                if int(answer["result"].get("TTL", 0)) <= 0:
                    claim.lost.set()
                claim.valid_until = asked + claim.seconds


def _encode(text: str) -> str:
    return base64.b64encode(text.encode()).decode()


def _decode(encoded: str) -> str:
    return base64.b64decode(encoded).decode(errors="replace")
