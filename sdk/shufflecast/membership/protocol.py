"""The limits and names that the controller and its clients agree on."""

from __future__ import annotations

import re

from shufflecast.errors import InvalidArgumentError

PROTOCOL_VERSION = 1
GROUP_PORT = 7601
GROUP_NAME_PATTERN = r"^[A-Za-z0-9._-]{1,128}$"
MAX_LABEL_LENGTH = 256
MAX_GROUP_SIZE = 4096
MAX_WAIT_SECONDS = 30.0
MAX_EXPIRED = 1024


class RefusedError(Exception):
    """The controller's refusal of a request. Clients tell refusals apart by `status`."""

    status = 400


class UnknownMemberError(RefusedError):
    """No group of that name gave out that ticket."""

    status = 404


class DisplacedError(RefusedError):
    """The member's group has had to give its name back to one from before a restart."""

    status = 409


class LeaseExpiredError(RefusedError):
    """The ticket is good, but its member is not in the group now. It may join again with it."""

    status = 410


class FullError(RefusedError):
    """A limit on the number of groups or members is reached."""

    status = 429


class SwitchError(RefusedError):
    """The switch driver failed."""

    status = 502


class StandbyError(RefusedError):
    """This controller does not serve now: another may, or this one a moment later."""

    status = 503


class StoreError(RefusedError):
    """The state could not be saved."""

    status = 507


def check_group_name(name: object) -> None:
    """Raise InvalidArgumentError unless `name` can name a group."""
    if not isinstance(name, str) or not re.fullmatch(GROUP_NAME_PATTERN, name):
        raise InvalidArgumentError(
            f"bad group name {name!r:.160}: use 1 to 128 ASCII letters, digits, '.', '_' or '-'"
        )


def pinning_token(fingerprint: bytes, secret: str) -> str:
    """A token that also pins its controller's certificate, by that one's SHA-256."""
    return f"pin-sha256.{fingerprint.hex()}.{secret}"


def pin_in(token: str | None) -> str | None:
    """The fingerprint that `token` pins, in hex."""
    match = re.match(r"pin-sha256\.([0-9a-f]{64})\.", token or "")
    return match[1] if match else None


def check_token(token: object) -> None:
    """Raise InvalidArgumentError, without quoting it, unless `token` fits in an HTTP header."""
    if not isinstance(token, str) or not re.fullmatch(r"[!-~]([ -~]{0,1022}[!-~])?", token):
        raise InvalidArgumentError(
            "bad token: use 1 to 1024 printable ASCII characters, with no space at either end"
        )
