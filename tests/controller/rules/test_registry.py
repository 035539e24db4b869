"""The membership rules, with the time passed in."""

import secrets
from dataclasses import replace
from ipaddress import IPv4Address, IPv4Network

import pytest
from hypothesis import given
from hypothesis import strategies as st

from shufflecast.controller.driver import FabricStatus
from shufflecast.controller.rules.group import HISTORY_LENGTH
from shufflecast.controller.rules.registry import Identity, Limits, Registry
from shufflecast.controller.stores import records
from shufflecast.membership.protocol import (
    MAX_EXPIRED,
    FullError,
    LeaseExpiredError,
    UnknownMemberError,
)
from tests.controller.rig import contact


@pytest.fixture
def registry():
    return Registry(lease=10)


def join(registry, name="group", now=0, wanted=0, nonce=None):
    group, lease = registry.join(name, contact(), nonce or secrets.token_hex(16), wanted, now)
    return Identity(name, lease.member.id, group.ticket(lease.member.id))


def test_ids_count_up_and_are_not_reused(registry):
    first, second = join(registry), join(registry)
    registry.leave(second, 0)
    assert [first.member_id, second.member_id, join(registry).member_id] == [1, 2, 3]


def test_a_repeated_join_gets_the_same_lease(registry):
    assert join(registry, nonce="a") == join(registry, nonce="a")
    assert registry.member_count == 1


def test_addresses_stay_unique_when_few_are_left(registry, monkeypatch):
    block = IPv4Network("239.192.0.0/28")
    monkeypatch.setattr("shufflecast.controller.rules.registry.GROUP_ADDRESSES", block)
    members = [join(registry, f"group-{number}") for number in range(16)]
    assert {IPv4Address(group.address) for group in registry.groups.values()} == set(block)
    freed = registry.groups["group-3"].address
    registry.leave(members[3], 0)
    join(registry, "newcomer")
    assert registry.groups["newcomer"].address == freed


def test_a_name_used_again_has_a_new_key_and_honours_no_old_ticket(registry):
    old = join(registry)
    old_key = registry.groups["group"].key
    registry.leave(old, 0)
    assert not registry.groups
    assert join(registry).member_id == old.member_id
    assert registry.groups["group"].key != old_key
    with pytest.raises(UnknownMemberError):
        registry.leave(old, 0)


def test_a_ticket_speaks_for_one_member(registry):
    first, second = join(registry), join(registry)
    forged = replace(first, member_id=second.member_id)
    for attempt in (registry.renew, registry.leave):
        with pytest.raises(UnknownMemberError):
            attempt(forged, 0)
    with pytest.raises(UnknownMemberError):
        registry.reinstate(forged, contact(), 0)


def test_only_a_lease_that_ran_out_is_listed_as_expired(registry):
    renewed, silent, leaver = (join(registry) for _ in range(3))
    registry.leave(leaver, 1)
    registry.renew(renewed, 5)
    assert registry.expire(9.99) == []
    assert [member.id for _, member in registry.expire(10)] == [silent.member_id]
    assert list(registry.groups["group"].expired) == [silent.member_id]
    with pytest.raises(LeaseExpiredError):
        registry.renew(silent, 11)


def test_a_group_waits_for_expired_members_but_not_for_ever(registry):
    member = join(registry)
    registry.expire(10)
    registry.expire(609)
    group, lease = registry.reinstate(member, contact(), 609)
    assert (lease.member.id, list(group.expired)) == (member.member_id, [])
    registry.expire(619)
    registry.expire(1219)
    assert not registry.groups


def test_a_member_returns_after_the_bounded_list_has_forgotten_it(registry):
    first = join(registry)
    for now in range(MAX_EXPIRED + 1):
        join(registry, now=now)
        registry.expire(now + 10)
    group = registry.groups["group"]
    assert len(group.expired) == MAX_EXPIRED
    assert first.member_id not in group.expired
    assert registry.reinstate(first, contact(), 2000)[1].member.id == first.member_id


def test_each_limit_is_named_and_a_lingering_group_makes_way():
    registry = Registry(10, Limits(groups=2, members=4, group_size=3))
    for name in "aaab":
        join(registry, name)
    with pytest.raises(FullError, match="limit of 4 members"):
        join(registry, "b")
    registry.expire(10)
    for name in "ccc":
        join(registry, name, now=10)
    with pytest.raises(FullError, match="group 'c' holds its limit of 3"):
        join(registry, "c")
    registry.expire(20)
    join(registry, "d", now=20)
    join(registry, "e", now=20)
    with pytest.raises(FullError, match="limit of 2 groups"):
        join(registry, "f")


def test_a_group_gathers_until_one_member_has_the_size_it_wants(registry):
    first = join(registry, wanted=3)
    join(registry, wanted=4)
    group = registry.groups["group"]
    assert group.gathering
    registry.leave(join(registry, wanted=4), 0)
    assert not group.gathering
    assert registry.find(first)[1].peak == 3


def test_the_known_version_is_the_slowest_members(registry):
    group, quick = registry.find(join(registry))
    slow = join(registry)
    group.acknowledge(quick, 2)
    group.acknowledge(group.leases[slow.member_id], 99)
    assert group.known_version == 0
    registry.leave(slow, 0)
    assert group.known_version == 2


def test_a_roster_older_than_the_history_is_replaced_whole(registry):
    join(registry)
    for _ in range(HISTORY_LENGTH // 2 + 1):
        registry.leave(join(registry), 0)
    group = registry.groups["group"]
    assert not group.changes_since(group.version - HISTORY_LENGTH).complete
    assert group.changes_since(group.version - HISTORY_LENGTH - 1).complete


steps = st.lists(
    st.tuples(
        st.sampled_from(["join", "join", "leave", "return", "wait", "fail", "mend"]),
        st.integers(0, 11),
    ),
    max_size=40,
)


def play(registry, steps):
    """Make each change in turn, and yield after it."""
    now, members = 0, [join(registry)]
    yield
    for action, number in steps:
        who = members[number % len(members)]
        try:
            if action == "join":
                members.append(join(registry, now=now))
            elif action == "leave":
                registry.leave(who, now)
            elif action == "return":
                registry.reinstate(who, contact(), now)
            elif action == "wait":
                now += number
                registry.expire(now)
            else:
                hosts = frozenset({"127.0.0.1"} if action == "fail" else ())
                registry.set_fabric(FabricStatus(unicast_hosts=hosts))
        except UnknownMemberError:
            continue
        yield


def members_of(group):
    return {member_id: lease.member for member_id, lease in group.leases.items()}


@given(steps)
def test_the_changes_since_any_version_lead_to_the_present_roster(steps):
    registry, rosters = Registry(10), {}
    for _ in play(registry, steps):
        if group := registry.groups.get("group"):
            past = rosters.setdefault(group.key, {})
            assert past.setdefault(group.version, members_of(group)) == members_of(group)
            for version, old in past.items():
                changes = group.changes_since(version)
                kept = {i: member for i, member in old.items() if i not in changes.departed}
                new = {lease.member.id: lease.member for lease in changes.leases}
                assert kept | new == members_of(group)


@given(steps, st.integers(1, 6))
def test_stored_records_restore_the_registry_and_load_even_if_cut_short(steps, batch):
    registry, stored = Registry(10), {"format": "1"}
    for number, _ in enumerate(play(registry, steps)):
        if number % batch:
            continue
        keys = set()
        for group, member_id in registry.take_changes():
            keys |= {records.group_key(group.name), records.member_key(group.name, member_id or 0)}
        for key, value in records.dump(registry, keys):
            stored = {k: v for k, v in (stored | {key: value}).items() if v is not None}
            records.load(partial := Registry(10), stored, 0)
            assert all(max(g.leases, default=0) <= g.last_id for g in partial.groups.values())
        records.load(restored := Registry(10), stored, 0)
        assert describe(restored) == describe(registry)


def describe(registry):
    return [
        (g.address, g.key, g.ticket(1), g.version, g.last_id, g.expired, members_of(g))
        for g in registry.groups.values()
    ]
