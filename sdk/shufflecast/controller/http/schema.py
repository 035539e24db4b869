"""The bodies of the HTTP interface. The OpenAPI description is made from them."""

from __future__ import annotations

from ipaddress import IPv4Address
from typing import Annotated, Literal

from pydantic import BaseModel, ConfigDict, Field

from shufflecast.controller.rules.registry import Identity, MemberView
from shufflecast.membership.protocol import (
    GROUP_NAME_PATTERN,
    MAX_GROUP_SIZE,
    MAX_LABEL_LENGTH,
    MAX_WAIT_SECONDS,
)
from shufflecast.roster import Contact, Member

GroupName = Annotated[str, Field(pattern=GROUP_NAME_PATTERN)]
Port = Annotated[int, Field(ge=0, le=65535)]
Count = Annotated[int, Field(ge=0, le=2**53)]
# Half of what a frame's 32 bits hold, which leaves a restored group room to go on counting.
Ordinal = Annotated[int, Field(ge=1, le=2**31)]
Secret = Annotated[str, Field(pattern=r"^[0-9a-f]{64}$", repr=False)]
GroupAddress = Annotated[
    str, Field(pattern=r"^239\.19[2-5](\.(25[0-5]|2[0-4][0-9]|1[0-9][0-9]|[1-9]?[0-9])){2}$")
]
Size = Annotated[int, Field(ge=0, le=MAX_GROUP_SIZE, description="The size that it waits for.")]
Wait = Annotated[
    float,
    Field(ge=0, le=MAX_WAIT_SECONDS, description="The longest to hold the request, in seconds."),
]


class _Model(BaseModel):
    # An embedded controller uses few of these, and its job is waiting for it.
    model_config = ConfigDict(defer_build=True)


class ContactDetails(_Model):
    """How the other members reach this one."""

    label: Annotated[str, Field(max_length=MAX_LABEL_LENGTH)]
    address: IPv4Address
    control_port: Port
    datagram_port: Port
    mtu: Annotated[int, Field(ge=68, le=2**20)]
    encrypt: bool = False
    direct_port: Port = 0

    def to_contact(self) -> Contact:
        """The same, as the membership rules take it."""
        return Contact(**self.model_dump(mode="json", exclude={"id"}))


class MemberDetails(ContactDetails):
    """A member on a roster."""

    id: Ordinal


class JoinRequest(_Model):
    """A request for a place in a group."""

    group: GroupName
    contact: ContactDetails
    nonce: Annotated[
        str,
        Field(pattern=r"^[0-9a-f]{32}$", description="Random. A repeat gets the same place."),
    ]
    size: Size = 0


class MemberRequest(_Model):
    """A request from a member, with the ticket that its join gave it."""

    group: GroupName
    member_id: Count
    ticket: Secret
    address: Annotated[
        str, Field(max_length=15, description="The group's, if the member can restore it.")
    ] = ""

    def identity(self) -> Identity:
        """Who is asking."""
        return Identity(self.group, self.member_id, self.ticket, self.address)


class RejoinRequest(MemberRequest):
    """A request to come back after the lease ran out."""

    contact: ContactDetails
    size: Size = 0


class RestoreRequest(RejoinRequest):
    """A group as one of its members knows it, for a controller that does not."""

    member_id: Ordinal
    address: GroupAddress
    key: Secret
    version: Ordinal
    members: Annotated[list[MemberDetails], Field(max_length=MAX_GROUP_SIZE)]

    def view(self) -> MemberView:
        """The same, as the membership rules take it."""
        members = {member.id: member.to_contact() for member in self.members}
        members[self.member_id] = self.contact.to_contact()
        return MemberView(bytes.fromhex(self.key), self.version, members)


class WaitRequest(MemberRequest):
    """A request that the controller may hold."""

    wait: Wait = 0


class PollRequest(WaitRequest):
    """A renewal of the lease."""

    version: Annotated[Count, Field(description="The roster that the member has acted on.")]


class TurnRequest(WaitRequest):
    """A request about one turn."""

    number: Annotated[Count, Field(description="Counts up from 1 with each turn of a member.")]


class RelayRequest(_Model):
    """Names a relay."""

    tor: Annotated[int, Field(ge=0, le=2**31)]


class RosterAnswer(_Model):
    """A roster, or what has changed in it."""

    version: int
    complete: bool = Field(description="Whether `members` is everybody, or only those changed.")
    members: list[Member]
    departed: list[int]
    expired: list[int] = Field(description="Recently expired ids. Empty if the version is not new.")
    peak: int = Field(description="The largest size since the asking member joined.")


class JoinAnswer(_Model):
    """A place in a group."""

    member_id: int
    ticket: str
    address: str
    port: int
    key: str = Field(description="The group's 32-byte key, in hexadecimal.")
    lease: float = Field(description="Seconds that the place lasts without a poll.")
    takes_turns: bool = Field(description="Whether this member's multicast uses any relay.")
    roster: RosterAnswer


class Outcome(_Model):
    """Whether what was asked for has happened. If not, ask again."""

    done: bool


class GroupListing(_Model):
    """A group, without its secrets."""

    name: str
    address: str
    port: int
    version: int
    members: list[Member]


class FabricAnswer(_Model):
    """The state of the switches."""

    driver: str
    failed_relays: list[int]
    unicast_hosts: list[str]
    problems: list[str]


class Health(_Model):
    """Whether the controller can do its work, and in which role."""

    status: Literal["ok", "failing"]
    role: Literal["primary", "backup"]
    driver: str
    protocol: int
    detail: str | None = Field(default=None, description="What is failing.")


class Problem(_Model):
    """Why a request was refused."""

    detail: str
