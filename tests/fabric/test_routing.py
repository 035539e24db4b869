"""The paper's lemmas, worked examples and failure recovery."""

import itertools
from collections import Counter

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from shufflecast.errors import InvalidArgumentError
from shufflecast.fabric import Routing, Topology, route
from shufflecast.fabric.routing import Recovery, healthy_relays, recovery, spread

SHAPES = [Topology(p, k) for p in range(2, 10) for k in range(1, 8) if k * p**k <= 1600]
SMALL = [topology for topology in SHAPES if topology.tors <= 200]
seeded = settings(derandomize=True, deadline=None, database=None, max_examples=40)


@st.composite
def tors(draw, shapes=SHAPES):
    topology = draw(st.sampled_from(shapes))
    return topology, draw(st.integers(0, topology.tors - 1))


def routes(topology, source):
    return [route(topology, source, tor) for tor in range(topology.tors)]


def rotations(topology, source):
    """The p ToRs of a column that Lemma 3's proof picks: they differ in every digit."""
    column, digits = topology.column(source), topology.digits(source)
    p = topology.p
    return [topology.at(column, [(digit + j) % p for digit in digits]) for j in range(p)]


@seeded
@given(tors())
def test_a_splitter_feeds_the_left_shifts_of_its_row(case):
    topology, tor = case
    column, digits = topology.column(tor), topology.digits(tor)
    shifts = [topology.at(column + 1, (*digits[1:], m)) for m in range(topology.p)]
    assert list(topology.outputs(tor)) == shifts
    assert list(topology.feeders(tor)) == [
        other for other in range(topology.tors) if tor in topology.outputs(other)
    ]


@seeded
@given(tors())
def test_lemma_1_every_tor_is_within_2k_minus_1_hops(case):
    topology, source = case
    hops = Routing(topology).hops(source)
    for destination, path in enumerate(routes(topology, source)):
        assert all(b in topology.outputs(a) for a, b in itertools.pairwise(path))
        assert len(path) - 1 == hops[destination] <= 2 * topology.k - 1


@seeded
@given(tors())
def test_lemma_2_relays_come_from_the_partitions_that_the_source_digits_name(case):
    topology, source = case
    used = {relay for path in routes(topology, source) for relay in path[:-1]}
    assert used == Routing(topology).relays(source)
    for relay in used:
        step = (topology.column(relay) - topology.column(source)) % topology.k
        assert topology.digits(relay)[0] == topology.digits(source)[step]


@seeded
@given(tors(), st.integers(1, 1000))
def test_lemma_3_n_times_p_sources_of_a_column_each_get_one_nth_of_line_rate(case, wanted):
    topology, tor = case
    routing = Routing(topology)
    leaders = topology.partition(topology.column(tor), 0)
    for n in (1, min(wanted, len(leaders)), len(leaders)):
        sources = {source for leader in leaders[:n] for source in rotations(topology, leader)}
        load = Counter(relay for source in sources for relay in routing.relays(source))
        assert len(sources) == n * topology.p
        assert set(load.values()) == {n}


@seeded
@given(tors())
def test_lemma_4_no_relay_can_be_spared_and_no_further_source_fits(case):
    topology, source = case
    routing = Routing(topology)
    heard = Counter(tor for relay in routing.relays(source) for tor in topology.outputs(relay))
    assert heard == Counter(range(topology.tors))
    busy = [relay for other in rotations(topology, source) for relay in routing.relays(other)]
    assert sorted(busy) == list(range(topology.tors))


@pytest.mark.parametrize("topology", [t for t in SMALL if t.tors <= 100], ids=str)
def test_every_single_failure_leaves_all_within_3k_minus_1_hops(topology):
    for failed in range(topology.tors):
        check_recovered(topology, failed)


@settings(seeded, max_examples=6)
@given(tors([topology for topology in SHAPES if topology.tors > 100]))
def test_a_single_failure_in_a_large_fabric_is_recovered(case):
    check_recovered(*case)


def check_recovered(topology, failed):
    routing = Routing(topology, [failed])
    assert routing.relays(failed) == frozenset()
    for source in set(range(topology.tors)) - {failed}:
        relays, hops = routing.relays(source), routing.hops(source)
        assert failed not in relays
        assert len(relays) * topology.p == len(hops) == topology.tors
        assert max(hops.values()) <= 3 * topology.k - 1


@seeded
@given(tors(SMALL), st.data())
def test_several_failures_cut_off_only_what_no_path_reaches(case, data):
    topology, first = case
    near = [topology.mirror(first), *topology.feeders(first), *topology.outputs(first)]
    others = st.sampled_from(near) | st.integers(0, topology.tors - 1)
    failed = {first} | data.draw(st.sets(others, min_size=1, max_size=4))
    routing = Routing(topology, failed)
    everyone = frozenset(range(topology.tors))
    cut_off = routing.cut_off()
    for source in everyone - failed:
        reachable = set(spread(topology, source, everyone - failed))
        relays = routing.relays(source)
        assert set(routing.hops(source)) == reachable
        assert cut_off.get(source, frozenset()) == everyone - reachable
        assert relays.isdisjoint(failed)
        assert len({topology.outputs(relay) for relay in relays}) == len(relays)


def test_the_papers_2_2_example():
    topology = Topology(2, 2)
    routing = Routing(topology)
    assert (topology.column(6), topology.digits(6)) == (1, (1, 0))
    assert routing.relays(0) == {0, 1, 4, 5}
    assert routing.relays(3) == {2, 3, 6, 7}
    assert routing.hops(0) == {0: 0, 4: 1, 5: 1, 1: 2, 2: 2, 3: 2, 6: 3, 7: 3}
    assert route(topology, 0, 7) == [0, 4, 1, 7]


def test_the_papers_2_3_example_with_relay_8_failed():
    topology = Topology(2, 3)
    lost = {
        source: 24 - len(spread(topology, source, healthy_relays(topology, source) - {8}))
        for source in range(24)
    }
    assert Counter(lost.values()) == {0: 12, 2: 6, 6: 3, 7: 1, 15: 1, 23: 1}
    assert (lost[16], lost[0], lost[8]) == (7, 15, 23)
    assert recovery(topology, 8) == Recovery(8, 12, 2, 6, (0, 16))
    healthy, recovered = Routing(topology), Routing(topology, [8])
    changes = [healthy.relays(s) ^ recovered.relays(s) for s in range(24) if s != 8]
    assert set().union(*changes) == {8, 12, 2, 6}


@pytest.mark.parametrize(
    ("p", "k", "transmitters", "hops", "hops_after"),
    [(2, 2, 4, 3, 4), (2, 3, 12, 5, 8), (3, 3, 27, 5, 8), (2, 4, 32, 7, 11)],
)
def test_reference_values(p, k, transmitters, hops, hops_after):
    topology = Topology(p, k)
    healthy = Routing(topology)
    assert {len(healthy.relays(tor)) for tor in range(topology.tors)} == {transmitters}
    assert {len(healthy.sources(tor)) for tor in range(topology.tors)} == {transmitters}
    assert healthy.max_hops() == hops
    assert max(Routing(topology, [t]).max_hops() for t in range(topology.rows)) == hops_after


def test_two_failed_mirrors_cut_off_the_tors_that_they_feed():
    cut_off = Routing(Topology(2, 2), [4, 6]).cut_off()
    # Only 4 and 6 feed 0 and 1.
    assert cut_off == {0: {1}, 1: {0}, 2: {0, 1}, 3: {0, 1}, 5: {0, 1}, 7: {0, 1}}


@pytest.mark.parametrize(
    ("p", "k", "cause"),
    [(1, 2, "fanout"), (2, 0, "columns"), (2.0, 2, "fanout"), (9, 9, "8192"), (2, 10**9, "8192")],
)
def test_an_impossible_shape_is_refused(p, k, cause):
    with pytest.raises(InvalidArgumentError, match=cause):
        Topology(p, k)


@pytest.mark.parametrize("tor", [-1, 8, True, "3"])
def test_an_unknown_tor_is_refused(tor):
    with pytest.raises(InvalidArgumentError, match="0 to 7"):
        Routing(Topology(2, 2), [tor])
