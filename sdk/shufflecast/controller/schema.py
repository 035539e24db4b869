"""The bodies of the HTTP interface. The OpenAPI description is made from them."""

from __future__ import annotations

from ipaddress import IPv4Address
from typing import Annotated, Literal

from pydantic import BaseModel, Field

from shufflecast.controller.protocol import (
    GROUP_NAME_PATTERN,
    MAX_GROUP_SIZE,
    MAX_LABEL_LENGTH,
    MAX_WAIT_SECONDS,
)
from shufflecast.controller.registry import Identity
from shufflecast.roster import Contact, Member

GroupName = Annotated[str, Field(pattern=GROUP_NAME_PATTERN)]
Port = Annotated[int, Field(ge=0, le=65535)]
Count = Annotated[int, Field(ge=0, le=2**53)]
Size = Annotated[int, Field(ge=0, le=MAX_GROUP_SIZE, description="The size that it waits for.")]
Wait = Annotated[
    float,
    Field(ge=0, le=MAX_WAIT_SECONDS, description="The longest to hold the request, in seconds."),
]


class ContactDetails(BaseModel):
    """How the other members reach this one."""

    label: Annotated[str, Field(max_length=MAX_LABEL_LENGTH)]
    address: IPv4Address
    control_port: Port
    datagram_port: Port
    mtu: Annotated[int, Field(ge=68, le=2**20)]
    encrypt: bool = False

    def to_contact(self) -> Contact:
        """The same, as the membership rules take it."""
        return Contact(**self.model_dump(mode="json"))


class JoinRequest(BaseModel):
    """A request for a place in a group."""

    group: GroupName
    contact: ContactDetails
    nonce: Annotated[
        str,
        Field(pattern=r"^[0-9a-f]{32}$", description="Random. A repeat gets the same place."),
    ]
    size: Size = 0


class MemberRequest(BaseModel):
    """A request from a member, with the ticket that its join gave it."""

    group: GroupName
    member_id: Count
    ticket: Annotated[str, Field(pattern=r"^[0-9a-f]{64}$", repr=False)]

    def identity(self) -> Identity:
        """Who is asking."""
        return Identity(self.group, self.member_id, self.ticket)


class RejoinRequest(MemberRequest):
    """A request to come back after the lease ran out."""

    contact: ContactDetails
    size: Size = 0


class WaitRequest(MemberRequest):
    """A request that the controller may hold."""

    wait: Wait = 0


class PollRequest(WaitRequest):
    """A renewal of the lease."""

    version: Annotated[Count, Field(description="The roster that the member has acted on.")]


class TurnRequest(WaitRequest):
    """A request about one turn."""

    number: Annotated[Count, Field(description="Counts up from 1 with each turn of a member.")]


class RosterAnswer(BaseModel):
    """A roster, or what has changed in it."""

    version: int
    complete: bool = Field(description="Whether `members` is everybody, or only those changed.")
    members: list[Member]
    departed: list[int]
    expired: list[int] = Field(description="Recently expired ids. Empty if the version is not new.")
    peak: int = Field(description="The largest size since the asking member joined.")


class JoinAnswer(BaseModel):
    """A place in a group."""

    member_id: int
    ticket: str
    address: str
    port: int
    key: str = Field(description="The group's 32-byte key, in hexadecimal.")
    lease: float = Field(description="Seconds that the place lasts without a poll.")
    takes_turns: bool = Field(description="Whether this member's multicast uses any relay.")
    roster: RosterAnswer


class Outcome(BaseModel):
    """Whether what was asked for has happened. If not, ask again."""

    done: bool


class GroupListing(BaseModel):
    """A group, without its secrets."""

    name: str
    address: str
    port: int
    version: int
    members: list[Member]


class FabricAnswer(BaseModel):
    """The state of the switches."""

    driver: str
    failed_relays: list[int]
    unicast_hosts: list[str]
    problems: list[str]


class Health(BaseModel):
    """That the controller runs, and in which role."""

    status: Literal["ok"]
    role: Literal["primary", "backup"]
    driver: str
    protocol: int


class Problem(BaseModel):
    """Why a request was refused."""

    detail: str
