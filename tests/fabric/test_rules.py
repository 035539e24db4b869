"""The rules, run by a model of the switches and splitters."""

from collections import Counter
from dataclasses import replace

from hypothesis import given, settings
from hypothesis import strategies as st

from shufflecast.fabric import Routing, Topology, starting_fabric
from shufflecast.fabric.rules import GROUP_RANGE, Action, group_rules, static_rules

GROUP = "239.192.0.1"
SHAPES = [Topology(*shape) for shape in [(2, 1), (2, 2), (3, 2), (2, 3), (4, 2)]]
seeded = settings(derandomize=True, deadline=None, database=None, max_examples=25)


@st.composite
def fabrics(draw):
    fabric = starting_fabric(draw(st.sampled_from(SHAPES)))
    if draw(st.booleans()):
        # One transceiver both transmits and receives.
        shared = (replace(s, transmit=min(s.receive.values())) for s in fabric.switches)
        fabric = replace(fabric, switches=tuple(shared))
    return fabric


def failures(fabric):
    return st.sets(st.integers(0, fabric.topology.tors - 1), max_size=2)


def servers_of(fabric):
    return [server for switch in fabric.switches for server in switch.servers]


def tables_of(fabric, routings, members):
    groups = group_rules(fabric, {GROUP: [member.address for member in members]})
    return [
        static_rules(fabric, routing, tor) | groups.get(tor, {})
        for tor, routing in enumerate(routings)
    ]


def look_up(rules, table, port, stamp):
    hits = {
        match: action
        for match, action in rules.items()
        if match.table == table
        and match.in_port in (None, port)
        and match.source_tor in (None, stamp)
        and match.destination in (None, GROUP, GROUP_RANGE)
    }
    top = max((match.priority for match in hits), default=0)
    actions = {action for match, action in hits.items() if match.priority == top}
    assert len(actions) <= 1, "OpenFlow leaves the choice between equal priorities open"
    return actions.pop() if actions else Action()


def send(fabric, tables, sender):
    """Follow one packet. Returns the copies that each server got, and who transmitted."""
    copies, transmitted = Counter(), []
    arrivals = [(sender.tor, sender.port, None)]
    while arrivals:
        tor, port, stamp = arrivals.pop()
        action = look_up(tables[tor], 0, port, stamp)
        stamp = stamp if action.stamp is None else action.stamp
        if fabric.switches[tor].transmit in action.outputs:
            assert tor not in transmitted, "the packet loops"
            transmitted.append(tor)
            for output in fabric.topology.outputs(tor):
                arrivals.append((output, fabric.switches[output].receive[tor], stamp))
        if action.deliver:
            ports = set(look_up(tables[tor], 1, port, stamp).outputs) - {port}
            copies.update(s for s in fabric.switches[tor].servers if s.port in ports)
    return copies, set(transmitted)


@seeded
@given(fabrics(), st.data())
def test_each_member_in_reach_gets_one_copy_and_nobody_else_any(fabric, data):
    routing = Routing(fabric.topology, data.draw(failures(fabric)))
    members = data.draw(st.sets(st.sampled_from(servers_of(fabric)), min_size=2))
    tables = tables_of(fabric, [routing] * fabric.topology.tors, members)
    for sender in members:
        copies, transmitted = send(fabric, tables, sender)
        in_reach = routing.hops(sender.tor)
        assert copies == Counter(m for m in members - {sender} if m.tor in in_reach)
        assert transmitted == routing.relays(sender.tor)


@seeded
@given(fabrics(), st.data())
def test_no_packet_loops_while_some_switches_hold_older_rules(fabric, data):
    epochs = [Routing(fabric.topology, data.draw(failures(fabric))) for _ in range(3)]
    routings = [data.draw(st.sampled_from(epochs)) for _ in fabric.switches]
    tables = tables_of(fabric, routings, servers_of(fabric))
    for switch in fabric.switches:
        copies, _ = send(fabric, tables, switch.servers[0])
        assert copies[switch.servers[0]] == 0


def test_a_switch_of_4_4_relays_for_256_sources():
    fabric = starting_fabric(Topology(4, 4), servers=1)
    rules = static_rules(fabric, Routing(fabric.topology), 700)
    assert sum(bool(action.outputs) for action in rules.values()) == 256


def test_a_dark_port_fails_the_relay_behind_it():
    switch = starting_fabric(Topology(2, 2)).switches[0]
    assert switch.relays_behind([1]) == {0}
    assert switch.relays_behind([3]) == {6}
    assert switch.relays_behind([4, 5, 99]) == set()
    assert replace(switch, transmit=2).relays_behind([2]) == {0, 4}
