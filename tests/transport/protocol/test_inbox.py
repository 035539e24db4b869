"""The inbox's accounts, and parcels of many messages that come in any order."""

import random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from shufflecast.transport.protocol.inbox import MESSAGE_OVERHEAD, Inbox, Receive
from shufflecast.transport.protocol.parcel import Parcel, unpack
from shufflecast.transport.protocol.wire import Header, Kind, MalformedError, State

FILLER = memoryview(b"\0")
contents = st.tuples(st.lists(st.binary(max_size=40), max_size=3), st.binary(max_size=4))


def test_empty_messages_fill_the_backlog_too():
    inbox, states = Inbox(2, 3 * MESSAGE_OVERHEAD, patience=60), []
    for number in range(1, 5):
        inbox.handle(Header(Kind.CHUNK, 1, 2, number, 0), FILLER, 0, multicast=True)
        states += [credit.state for _, credit in inbox.step(0).credits]
    assert states == [State.DONE] * 3 + [State.FULL]
    inbox.calls.append(Receive(0))
    assert [credit.state for _, credit in inbox.step(0).credits] == [State.DONE]


def test_a_size_that_no_memory_holds_is_dropped_and_the_sender_told():
    inbox = Inbox(2, 2**20, patience=60)
    inbox.handle(Header(Kind.CHUNK, 1, 2, 1, 2**63), memoryview(bytes(9)), 0, multicast=True)
    assert [credit.state for _, credit in inbox.step(0).credits] == [State.DROPPED]


@given(
    st.lists(st.tuples(st.lists(contents, min_size=1, max_size=4), st.booleans()), max_size=6),
    st.sampled_from([0, 2**20]),
    st.integers(0, 999),
)
def test_messages_come_whole_once_and_in_order_and_gaps_are_counted(parcels, backlog, seed):
    """Chunks are shuffled and repeated, some parcels are given up, and both ways in are used."""
    rng, inbox = random.Random(seed), Inbox(2, backlog, patience=60)
    expected, got, replays, number, missed = [], [], [], 1, 0

    def next_call():
        for _ in range(100):
            call = Receive(200, memoryview(bytearray(200)) if rng.random() < 0.5 else None)
            if not inbox.take(call):
                inbox.calls.append(call)
                if not inbox.step(0).finished:
                    return call
            got.append((bytes(call.arrival[0]), call.description, call.arrival[2]))
        raise AssertionError("messages never stop coming")

    call = next_call()
    for messages, given_up in parcels:
        views = [([*map(memoryview, parts)], about) for parts, about in messages]
        parcel = Parcel(*views[0]) if len(views) == 1 else Parcel.of(views)
        header = Header(Kind.CHUNK, 1, 2, number, parcel.size, 0, len(messages), parcel.manifest)
        step = rng.choice([7, 50, 1000])
        starts = range(given_up * step, header.span, step)
        chunks = [
            (header._replace(offset=at), parcel.read(at, min(at + step, header.span)))
            for at in starts
        ]
        replays += chunks
        chunks += rng.choices(replays, k=3) if replays else []
        rng.shuffle(chunks)
        if given_up and number == 1:  # a member counts from the first that it hears of
            inbox.handle(header._replace(kind=Kind.POLL), FILLER[:0], 0, multicast=False)
        for chunk in chunks:
            if not (rng.random() < 0.7 and inbox.take_whole(call, *chunk, multicast=True)):
                inbox.handle(*chunk, 0, multicast=True)
                inbox.step(0)
            if call.arrival:
                got.append((bytes(call.arrival[0]), call.description, call.arrival[2]))
                call = next_call()
        number += len(messages)
        for parts, about in messages:
            expected += [] if given_up else [(b"".join(parts), about, missed)]
            missed = missed + 1 if given_up else 0
    assert got == expected


@given(st.binary(max_size=30), st.integers(1, 3))
def test_a_damaged_manifest_is_refused_or_describes_every_byte(manifest, count):
    try:
        messages = unpack(memoryview(b"abc"), bytearray(manifest), count)
    except MalformedError:
        return
    assert (len(messages), b"".join(data for data, _ in messages)) == (count, b"abc")


@pytest.mark.parametrize("sizes", [b"\x92\x01\x01", b"\x92\x04\xff", b"\x91\x03", b"\x92\x03\xc0"])
def test_a_manifest_whose_sizes_do_not_add_up_is_refused(sizes):
    with pytest.raises(MalformedError):
        unpack(memoryview(b"abc"), bytearray(b"\x92" + sizes + b"\x92\xc4\0\xc4\0"), 2)
