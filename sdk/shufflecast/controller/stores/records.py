"""The stored form of the registry: JSON values under text keys, the same in every store.

    format              the version of this layout
    fabric              the failed relays
    group/NAME          address, secrets, roster version, last id given out, expired ids
    member/NAME/ID      one member

Leases are not stored. A controller that loads the records gives everyone a new one.
"""

from __future__ import annotations

import json
from collections.abc import Iterable, Mapping
from dataclasses import asdict

from shufflecast.controller.driver import FabricStatus
from shufflecast.controller.rules.group import Group, Lease
from shufflecast.controller.rules.registry import Registry
from shufflecast.errors import ControllerError
from shufflecast.roster import Member

FORMAT_VERSION = 1
FORMAT_KEY = "format"
FABRIC_KEY = "fabric"


def group_key(name: str) -> str:
    """The key of a group's own record."""
    return f"group/{name}"


def member_key(name: str, member_id: int) -> str:
    """The key of a member's record."""
    return f"member/{name}/{member_id}"


def dump(registry: Registry, keys: Iterable[str]) -> list[tuple[str, str | None]]:
    """The present value of each key, or None where it is to be deleted.

    The order is safe for a store that gets only part of the way: no member is ever stored without
    a group whose last id covers it.
    """

    def rank(record: tuple[str, str | None]) -> int:
        key, value = record
        if key.startswith("member/"):
            return 0 if value is None else 2
        return 3 if value is None else 1

    return sorted(((key, _value(registry, key)) for key in keys), key=rank)


def load(registry: Registry, records: Mapping[str, str], now: float) -> None:
    """Fill an empty registry from a store's records."""
    if records and records.get(FORMAT_KEY) != str(FORMAT_VERSION):
        raise ControllerError(
            f"it has format {records.get(FORMAT_KEY)!r:.20} and this release reads format "
            f"{FORMAT_VERSION}: upgrade Shufflecast"
        )
    # Sorted, so that groups come before their members.
    for key in sorted(records):
        try:
            _load_record(registry, key, records[key], now)
        except (ValueError, KeyError, TypeError):
            # The cause is dropped because it may quote a secret.
            raise ControllerError(f"its record {key!r} is damaged") from None


def _value(registry: Registry, key: str) -> str | None:
    if key == FORMAT_KEY:
        return str(FORMAT_VERSION)
    if key == FABRIC_KEY:
        return json.dumps({"failed_relays": sorted(registry.fabric.failed_relays)})
    _, name, *member_id = key.split("/")
    group = registry.groups.get(name)
    if group is None:
        return None
    if member_id:
        lease = group.leases.get(int(member_id[0]))
        if lease is None:
            return None
        member = asdict(lease.member)
        # Beside the member, where an older backup controller passes over it.
        direct_port = member.pop("direct_port")
        return json.dumps({"member": member, "nonce": lease.nonce, "direct_port": direct_port})
    return json.dumps(
        {
            "address": group.address,
            "key": group.key.hex(),
            "ticket_secret": group.ticket_secret.hex(),
            "version": group.version,
            "last_id": group.last_id,
            "expired": list(group.expired),
            "last_foreign_id": group.last_foreign_id,
        }
    )


def _load_record(registry: Registry, key: str, text: str, now: float) -> None:
    kind, *path = key.split("/")
    value = json.loads(text)
    if kind == FABRIC_KEY:
        registry.fabric = FabricStatus(failed_relays=frozenset(value["failed_relays"]))
    elif kind == "group":
        (name,) = path
        group = Group(
            name,
            value["address"],
            bytes.fromhex(value["key"]),
            bytes.fromhex(value["ticket_secret"]),
            version=int(value["version"]),
            last_id=int(value["last_id"]),
            last_foreign_id=int(value.get("last_foreign_id", 0)),
            linger_until=now + registry.linger,
        )
        group.expired.extend(value["expired"])
        registry.groups[name] = group
    elif kind == "member":
        name, _ = path
        member = Member(**value["member"], direct_port=int(value.get("direct_port", 0)))
        lease = Lease(member, value["nonce"], now + registry.lease_seconds)
        registry.groups[name].load(lease)
