"""What a member can count on, on loopback."""

import array
import pickle
import time

import numpy
import pytest

import shufflecast
from tests.sdk.conftest import KIB, MIB, TOKEN, eventually, noise


def test_join_waits_for_size_and_all_then_hear_the_first_message(cluster):
    early = [cluster.pool.submit(cluster.join, size=3, label=f"early {i}") for i in range(2)]
    time.sleep(0.3)
    assert not any(join.done() for join in early)
    last = cluster.join(size=3)
    cluster.broadcast(last, [join.result() for join in early], b"hello")
    assert sorted(member.label for member in last.members[:2]) == ["early 0", "early 1"]


def test_bytes_go_once_by_multicast_and_not_to_their_sender(cluster):
    sender, *receivers = cluster.group(3)
    cluster.broadcast(sender, receivers, noise(5 * MIB))
    stats = sender.stats()
    assert (stats.multicast_bytes, stats.unicast_bytes) == (5 * MIB, 0)
    assert [member.stats().received_multicast_bytes for member in receivers] == [5 * MIB] * 2
    with pytest.raises(TimeoutError):
        sender.recv(0.1)


def test_all_members_send_at_once_and_each_stream_keeps_its_order(cluster):
    members = cluster.group(4)
    sizes = [0, 3 * MIB, 1, 100 * KIB, 7]

    def stream(member):
        return [noise(size, seed=member.member_id) for size in sizes]

    list(cluster.pool.map(lambda member: [member.send(m, 60) for m in stream(member)], members))
    for member in members:
        messages = [member.recv(0) for _ in range(3 * len(sizes))]
        for other in members:
            heard = [bytes(m.data) for m in messages if m.sender == other.member_id]
            assert heard == ([] if other is member else stream(other))


def test_threads_share_one_member(cluster):
    sender, receiver = cluster.group(2)
    sent = [noise(50 * KIB + i, seed=i) for i in range(24)]
    copies = [cluster.pool.submit(receiver.recv, 60) for _ in range(8)]
    list(cluster.pool.map(sender.send, sent))
    messages = [copy.result() for copy in copies] + [receiver.recv(5) for _ in range(16)]
    assert sorted(bytes(message.data) for message in messages) == sorted(sent)


def test_a_message_goes_to_those_present(cluster):
    sender = cluster.join()
    sender.send(b"to nobody")
    first = cluster.join()
    sender.wait_for(2, timeout=30)
    sender.send(b"to one")
    second = cluster.join()
    sender.wait_for(3, timeout=30)
    sender.send(b"to two")
    assert [bytes(first.recv(0).data) for _ in range(2)] == [b"to one", b"to two"]
    first.close()
    sender.send(b"to the one that stayed", timeout=30)
    messages = [second.recv(0), second.recv(0)]
    assert [(m.data, m.missed) for m in messages] == [
        (b"to two", 0),
        (b"to the one that stayed", 0),
    ]


def test_groups_in_one_process_do_not_mix(cluster):
    (a, b), (c, d) = cluster.group(2, name="one"), cluster.group(2, name="two")
    both = [
        cluster.pool.submit(cluster.broadcast, sender, [receiver], noise(3 * MIB, seed))
        for seed, (sender, receiver) in enumerate([(a, b), (c, d)])
    ]
    assert [each.result() for each in both] == [None, None]
    for member in (a, b, c, d):
        stats = member.stats()
        assert (stats.rejected_chunks, stats.rejected_packets, stats.unicast_bytes) == (0, 0, 0)


def test_recv_can_ask_for_one_sender(cluster):
    first, second, receiver = cluster.group(3)
    first.send(b"first")
    second.send(b"second")
    assert receiver.recv(0, sender=second.member_id).data == b"second"
    assert receiver.recv(0).data == b"first"


@pytest.mark.parametrize(
    "value",
    [
        array.array("d", range(1000)),
        numpy.arange(6000, dtype=">i4").reshape(20, 300),
        numpy.asfortranarray(numpy.arange(6000.0).reshape(20, 300)),
        numpy.array([(1, 2.0)], dtype=[("One", "i4"), ("Other", "f8")]),
        numpy.array(3.5),
        numpy.zeros((0, 4)),
    ],
    ids=["array", "big-endian", "fortran", "record", "scalar", "empty"],
)
def test_any_contiguous_buffer_round_trips(cluster, value):
    sender, receiver = cluster.group(2)
    target = numpy.zeros_like(value)
    sender.send(value)
    assert receiver.recv_into(target, 0) == target.nbytes
    assert numpy.array_equal(target, value)


@pytest.mark.parametrize("size", [100, 30 * MIB])
def test_a_message_that_recv_into_refuses_stays_receivable(cluster, size):
    sender, receiver = cluster.group(2, backlog="1MiB")
    data = noise(size)
    sending = cluster.pool.submit(sender.send, data, 60)
    with pytest.raises(shufflecast.BufferTooSmallError, match=f"{size} bytes") as refusal:
        receiver.recv_into(bytearray(size - 1), 30)
    buffer = bytearray(refusal.value.size + 5)
    assert receiver.recv_into(buffer, 60) == size
    assert buffer == data + bytes(5)
    sending.result()


def test_a_recv_into_that_times_out_midway_loses_nothing_and_lets_go(cluster):
    sender, receiver = cluster.group(2, rate="80Mbit")
    data, buffer = noise(10 * MIB), bytearray(10 * MIB)
    sending = cluster.pool.submit(sender.send, data, 60)
    eventually(lambda: receiver.stats().received_multicast_bytes)
    with pytest.raises(shufflecast.DeadlineError):
        receiver.recv_into(buffer, 0.1)
    assert buffer[:100] == data[:100]
    buffer.clear()
    assert receiver.recv(60).data == data
    sending.result()


def test_progress_climbs_to_the_size_on_both_sides(cluster):
    sender, receiver = cluster.group(2, rate="80Mbit")
    sent, received, size = [], [], 8 * MIB
    copy = cluster.pool.submit(receiver.recv, 60, progress=lambda *step: received.append(step))
    started = time.monotonic()
    sender.send(bytes(size), 60, progress=lambda *step: sent.append(step))
    assert time.monotonic() - started > 0.9 * size * 8 / 80e6  # the cap holds
    copy.result()
    for steps in (sent, received):
        assert steps == sorted(steps)
        assert steps[-1] == (size, size)
        assert any(0 < done < size for done, _ in steps)


def test_an_error_from_progress_cancels_the_send_and_the_gap_is_reported(cluster):
    sender, receiver = cluster.group(2, rate="20Mbit")
    buffer = bytearray(20 * MIB)

    def cancel(done, total):
        if done:
            raise ZeroDivisionError

    with pytest.raises(ZeroDivisionError):
        sender.send(buffer, progress=cancel)
    buffer.clear()
    sender.send(b"next", 30)
    message = receiver.recv(0)
    assert (message.data, message.missed, receiver.stats().missed_messages) == (b"next", 1, 1)


def test_a_member_that_never_receives_is_bounded_and_named(cluster):
    sender, reader = cluster.group(2)
    idle = cluster.join(backlog="3MiB", label="idle")
    sender.wait_for(3, timeout=30)
    for seed in range(2):
        cluster.broadcast(sender, [reader], noise(MIB, seed))
    copy = cluster.pool.submit(reader.recv, 60)
    with pytest.raises(shufflecast.DeliveryError, match=r"'idle'.*not calling recv") as failure:
        sender.send(noise(20 * MIB), timeout=6)
    assert failure.value.failed == (idle.member_id,)
    assert isinstance(failure.value, TimeoutError)
    assert pickle.loads(pickle.dumps(failure.value)).reasons == failure.value.reasons
    assert copy.result().data == noise(20 * MIB)
    assert idle.stats().received_multicast_bytes <= 6 * MIB
    cluster.broadcast(sender, [reader], noise(5 * MIB), exclude=failure.value.failed)
    assert [bytes(idle.recv(0).data) for _ in range(2)] == [noise(MIB, 0), noise(MIB, 1)]


def test_members_that_come_late_to_recv_share_one_second_pass(cluster):
    sender, prompt, *late = cluster.group(4, backlog=0)
    data = noise(24 * MIB)
    sending = cluster.pool.submit(sender.send, data, 90)
    assert prompt.recv(60).data == data
    for copy in [cluster.pool.submit(member.recv, 60) for member in late]:
        assert copy.result().data == data
    sending.result()
    stats = sender.stats()
    assert stats.unicast_bytes == 0
    assert len(data) / 2 < stats.repair_bytes < 1.5 * len(data)
    assert [stats.members[member.member_id].stalls > 0 for member in late] == [True, True]


def test_close_ends_calls_in_other_threads_and_refuses_new_ones(cluster):
    member, _ = cluster.group(2, backlog=0)
    calls = [cluster.pool.submit(member.recv), cluster.pool.submit(member.send, b"unwanted")]
    time.sleep(0.2)
    member.close()
    member.close()
    for call in calls:
        assert isinstance(call.exception(10), shufflecast.GroupClosedError)
    for call in (member.recv, lambda: member.send(b""), lambda: member.datagrams):
        with pytest.raises(shufflecast.GroupClosedError, match="'g' is closed"):
            call()
    assert member.stats().unicast_bytes == 0


def test_no_call_waits_for_the_idle_threads_next_round(cluster, monkeypatch):
    monkeypatch.setattr(shufflecast.transport.dispatcher, "_IDLE", 3600)
    sender, receiver = cluster.group(2, backlog=MIB)
    early = cluster.pool.submit(receiver.recv)
    time.sleep(0.2)
    sender.send(noise(8 * MIB), 20)  # only a call that waits for it lets this one in
    assert len(early.result(20).data) == 8 * MIB
    sender.send(b"held", 20)
    time.sleep(0.2)
    assert cluster.pool.submit(receiver.recv).result(20).data == b"held"


def test_stats_can_be_read_while_members_come_and_the_group_closes(cluster):
    member = cluster.join()

    def watch():
        deadline = time.monotonic() + 60
        while member._endpoint.engine._thread.is_alive() and time.monotonic() < deadline:
            member.stats()
            time.sleep(0)
        return member.stats()

    watching = cluster.pool.submit(watch)
    cluster.broadcast(member, cluster.group(2), noise(MIB))
    member.close()
    assert watching.result(20).multicast_bytes == MIB


def test_close_survives_a_transport_thread_that_ends_before_it_is_woken(cluster, monkeypatch):
    member = cluster.join()
    engine = member._endpoint.engine
    ring, rung = engine._wakeup.set, []

    def ring_late():
        if engine._stopping:
            engine._thread.join(10)
            rung.append(engine._thread.is_alive())
        return ring()

    monkeypatch.setattr(engine._wakeup, "set", ring_late)
    member.close()
    assert rung == [False]


@pytest.mark.parametrize(
    ("call", "builtin", "cause"),
    [
        (lambda g: g.send("text"), TypeError, "not str"),
        (lambda g: g.send(numpy.array([object()])), TypeError, "Python objects"),
        (lambda g: g.recv_into(bytes(10)), TypeError, "read-only"),
        (lambda g: g.recv_into(None), TypeError, "None"),
        (lambda g: g.recv(-1), ValueError, "timeout"),
        (lambda g: g.recv(float("nan")), ValueError, "timeout"),
        (lambda g: g.recv(sender="2"), ValueError, "member id"),
        (lambda g: g.send(b"", progress=5), ValueError, "callable"),
    ],
)
def test_bad_calls_name_their_cause(cluster, call, builtin, cause):
    with pytest.raises(builtin, match=cause) as error:
        call(cluster.join())
    assert isinstance(error.value, shufflecast.ShufflecastError)


@pytest.mark.parametrize(
    ("options", "builtin", "cause"),
    [
        ({"controller": "http://127.0.0.1:1"}, ConnectionError, "127.0.0.1:1"),
        ({"controller": "http://"}, ValueError, "URL"),
        ({"token": "wrong"}, PermissionError, "token"),
        ({"name": "a/b"}, ValueError, "name"),
        ({"interface": "nope0"}, ValueError, r"'nope0'.*has: lo"),
        ({"rate": "fast"}, ValueError, "rate: 'fast'"),
        ({"size": 0}, ValueError, "size"),
        ({"size": 2, "timeout": 0.2}, TimeoutError, "1 of 2"),
    ],
)
def test_bad_joins_name_their_cause(cluster, options, builtin, cause):
    options = {"name": "g", "controller": cluster.controller.url, "token": TOKEN} | options
    with pytest.raises(builtin, match=cause) as error:
        shufflecast.join(**options)
    assert isinstance(error.value, shufflecast.ShufflecastError)
