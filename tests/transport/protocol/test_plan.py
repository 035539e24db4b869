"""Every member is reached once, with no loop, whoever hears whom and whatever has failed."""

import random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from shufflecast.transport.protocol.plan import (
    MOST_REPORTERS,
    Node,
    best_fanout,
    depth_of,
    make_plan,
)
from shufflecast.transport.protocol.route import Route, Routes
from shufflecast.transport.protocol.wire import Report

SENDER = 1
LONG = 2**26


def any_nodes(rng):
    ids = range(2, rng.choice([3, 6, 20, 60]))
    heard, able = rng.choice([0, 0.1, 0.5, 1]), rng.choice([0.3, 0.9, 1, 1])
    return [
        Node(
            id,
            {by: rng.choice([576, 1500]) for by in range(1, ids.stop + 1) if rng.random() < heard},
            relays=rng.random() < able,
            speaks=rng.random() < 0.8,
            isolated=rng.random() > able,
        )
        for id in ids
    ]


def assert_is_a_tree(plan, members):
    reached = [SENDER]
    for id in reached:
        role = plan.roles[id]
        assert all(plan.roles[each][:2] == (id, False) for each in role.children)
        assert all(plan.roles[each][:2] == (id, True) for each in role.listeners)
        assert all(plan.roles[each].gatherer == id for each in role.squad)
        reached += role.children + role.listeners
        assert len(reached) <= len(members) + 1
    assert sorted(reached) == sorted(plan.covered(SENDER)) == sorted([SENDER, *members])


@settings(max_examples=300)
@given(st.integers(0, 2**32), st.sampled_from([1, 2, 8]))
def test_any_reachability_gives_a_tree_that_uses_only_ways_that_work(seed, fanout):
    nodes = any_nodes(random.Random(seed))
    plan = make_plan(SENDER, nodes, fanout)
    assert_is_a_tree(plan, [node.id for node in nodes])
    for node in nodes:
        role = plan.roles[node.id]
        if role.listens:
            assert plan.roles[role.feeder].packet_size <= node.hears[role.feeder]
        assert role.listens or SENDER not in node.hears
        assert node.relays or not (role.children or role.listeners or role.squad)
        assert node.speaks or not role.listeners
        if node.isolated:
            assert (role.feeder, role.gatherer, role.children) == (SENDER, SENDER, ())
    if all(node.relays and not node.isolated for node in nodes):
        assert len(plan.own.squad) <= MOST_REPORTERS


events = st.tuples(
    st.sampled_from(["unheard", "broken", "slow", "report", "forget", "expire"]),
    st.integers(1, 9),
    st.integers(2, 9),
)


@settings(max_examples=200)
@given(st.lists(events, max_size=25), st.sampled_from([1, 2**16, LONG]), st.booleans())
def test_any_run_of_failures_leaves_a_tree_without_the_way_that_just_failed(events, size, speaks):
    routes = Routes(SENDER)
    routes.of, routes.speaks = {id: Route() for id in range(2, 10)}, speaks
    for now, (kind, feeder, member) in enumerate(events):
        if member not in routes.of or feeder == member:
            continue
        if kind == "report":
            routes.report(member, Report(((feeder, 1500),)), now)
        elif kind == "forget":
            routes.forget(member)
        elif kind == "expire":
            routes.expire(now + 5 * feeder)
        else:
            getattr(routes, kind)(feeder, member, now)
        plan = routes.plan(list(routes.of), size)
        assert_is_a_tree(plan, routes.of)
        if kind in ("unheard", "broken") and feeder != SENDER:
            assert plan.roles[member][:2] != (feeder, kind == "unheard")


def test_without_multicast_a_long_message_takes_a_chain_and_a_short_one_a_shallow_tree():
    cloud = [Node(id, {}) for id in range(2, 65)]
    assert make_plan(SENDER, cloud, best_fanout(LONG, 63)).depth == 63
    assert make_plan(SENDER, cloud, best_fanout(100, 63)).depth == 2
    assert make_plan(SENDER, cloud[:7], best_fanout(2**14, 7)).depth == 1


@pytest.mark.parametrize("fanout", [1, 2, 4, 8, 16])
def test_a_fanout_is_costed_at_the_depth_that_its_plan_has(fanout):
    for members in range(1, 75):
        cloud = [Node(id, {}) for id in range(2, 2 + members)]
        assert depth_of(members, fanout) == make_plan(SENDER, cloud, fanout).depth


@pytest.mark.parametrize("far", [{2, 3, 4, 5}, {2, 4, 6, 8}, {5, 6, 7, 8}])
def test_two_segments_are_joined_by_one_stream_from_a_link_that_is_otherwise_idle(far):
    near = set(range(1, 9)) - far
    nodes = [Node(id, dict.fromkeys(far if id in far else near, 1500)) for id in range(2, 9)]
    roles = make_plan(SENDER, nodes, 1).roles
    ((feeder, head),) = [(id, child) for id, role in roles.items() for child in role.children]
    assert feeder in near - {SENDER}
    assert {head, *roles[head].listeners} == far


def test_a_member_of_version_1_keeps_all_work_with_the_sender():
    routes = Routes(SENDER)
    routes.of = {id: Route(multicast=False, modern=id != 2) for id in range(2, 30)}
    plan = routes.plan(list(routes.of), LONG)
    assert (plan.id, len(plan.own.children)) == (0, 28)


def test_a_plan_is_kept_until_it_would_come_out_otherwise():
    routes = Routes(SENDER)
    routes.of = {id: Route(multicast=False) for id in range(2, 6)}
    plan = routes.plan([2, 3, 4, 5], LONG)
    routes.version += 1
    assert routes.plan([2, 3, 4, 5], LONG) is plan
    routes.slow(2, 3, 0)
    assert routes.plan([2, 3, 4, 5], LONG).roles[2].feeder == 5
