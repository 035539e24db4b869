"""`submit`, and short messages that go out from the caller's thread."""

import random
import sys
import threading
from concurrent.futures import wait

import pytest

import shufflecast
from shufflecast import submissions
from shufflecast_bench.lab import MULTICAST
from tests.sdk.conftest import KIB, MIB, eventually, noise


def test_submitted_and_sent_messages_keep_their_order_and_share_packets(lab_cluster):
    cluster = lab_cluster(3, rate="200Mbit")
    sender, *receivers = cluster.group()
    rng = random.Random(2)
    sent = [noise(rng.choice([0, 1, 90, 90, 90, 700]), seed) for seed in range(3000)]
    sent[1000], sent[2000] = noise(3 * MIB), noise(200 * KIB)
    futures = [sender.submit(message) for message in sent[:-1]]
    sender.send(sent[-1], 60)
    assert [future.result(60) for future in futures] == [None] * len(futures)
    for receiver in receivers:
        assert [bytes(receiver.recv(0).data) for _ in sent] == sent
        assert receiver.stats().received_multicast_bytes == sum(map(len, sent))
    assert sender.stats().feedback_messages < len(sent) / 2


def test_a_short_buffer_may_be_used_again_at_once(cluster):
    sender, receiver = cluster.group(2)
    buffer, target = bytearray(4), bytearray(4)
    for number in range(500):
        buffer[:] = number.to_bytes(4, "big")
        sender.submit(buffer)
    for number in range(500):
        assert (receiver.recv_into(target, 30), int.from_bytes(target, "big")) == (4, number)


def test_submit_blocks_at_its_limit_and_goes_on_when_there_is_room(cluster):
    sender, receiver = cluster.group(2, backlog=0)
    data = noise(MIB)
    futures = [sender.submit(data) for _ in range(submissions.MOST_BYTES // MIB)]
    with pytest.raises(shufflecast.DeadlineError, match=r"32 submitted.*not sent"):
        sender.submit(b"too much", timeout=0.1)
    late = cluster.pool.submit(sender.submit, b"last")
    assert all(receiver.recv(30).data == data for _ in futures)
    assert receiver.recv(30).data == b"last"
    assert late.result(30).result(30) is None


def test_close_finishes_what_was_submitted_and_callbacks_may_use_the_group(cluster):
    sender, receiver = cluster.group(2)
    echoed = threading.Event()
    sender.submit(b"first").add_done_callback(lambda _: (sender.send(b"echo"), echoed.set()))
    assert echoed.wait(30)
    futures = [sender.submit(noise(size)) for size in (8 * MIB, 5, 6)]
    sender.close()
    assert [future.result(0) for future in futures] == [None] * 3
    assert [len(receiver.recv(0).data) for _ in range(5)] == [5, 4, 8 * MIB, 5, 6]
    with pytest.raises(shufflecast.GroupClosedError):
        sender.submit(b"")


def test_a_callback_may_close_the_group_while_another_thread_is_closing_it(cluster):
    sender, receiver = cluster.group(2, backlog=0)
    sender.submit(b"last").add_done_callback(lambda _: sender.close())
    closing = threading.Thread(target=sender.close, daemon=True)
    closing.start()
    eventually(lambda: sender.closed)
    assert receiver.recv(10).data == b"last"
    closing.join(10)
    assert not closing.is_alive()


def test_each_future_names_the_member_that_failed_and_close_does_not_wait_for_all(cluster):
    sender, reader = cluster.group(2, member_timeout=1)
    idle = cluster.join(backlog=0)
    sender.wait_for(3, timeout=30)
    futures = [sender.submit(noise(200 * KIB)) for _ in range(100)]
    assert futures[0].exception(30).failed == (idle.member_id,)
    assert reader.recv(0).data == noise(200 * KIB)
    sender.close()
    assert not wait(futures, 0).not_done
    assert isinstance(futures[-1].exception(), shufflecast.GroupClosedError)


def test_a_short_message_is_one_packet_each_way_and_wakes_no_other_thread(lab_cluster):
    cluster = lab_cluster(2)
    sender, receiver = cluster.group()
    cluster.broadcast(sender, [receiver], b"warm")
    out = cluster.hosts[1].rule(f"{MULTICAST} udp dport 7602", "")
    back = cluster.hosts[0].rule(f"ip saddr {cluster.hosts[1].address}", "")
    engines = [member._endpoint.engine for member in (sender, receiver)]
    turns, step = [], type(engines[0]._dispatcher).step
    for engine in engines:
        engine._dispatcher.step = lambda it=engine._dispatcher: turns.append(it) or step(it)
    for _ in range(100):
        copy = cluster.pool.submit(receiver.recv, 30)
        eventually(lambda: engines[1]._borrower, pause=0.001)
        sender.send(b"short", 30)
        assert copy.result().data == b"short"
    # On a busy machine a few are confirmed late, and repeated.
    assert out.packets in range(100, 130)
    assert back.packets in range(100, 150)
    assert len(turns) < 70


@pytest.mark.parametrize(
    "match", [f"{MULTICAST} udp dport 7602", "udp length 34"], ids=["bursts", "confirmations"]
)
def test_short_messages_arrive_once_where_the_lane_is_blocked(lab_cluster, match):
    cluster = lab_cluster(2)
    sender, receiver = cluster.group()
    faults = [host.rule(match) for host in cluster.hosts]
    for number in range(40):
        cluster.broadcast(sender, [receiver], b"%d" % number)
    assert 0 < sum(fault.packets for fault in faults) < 40
    with pytest.raises(TimeoutError):
        receiver.recv(0.05)


def interrupted_at(count, call):
    """Make the call, and raise in it where a signal handler could, the `count`th time."""
    seen = 0

    def profile(frame, event, _):
        nonlocal seen
        if event in ("call", "c_return") and frame.f_globals["__name__"].startswith("shuffle"):
            seen += 1
            if seen == count:
                raise KeyboardInterrupt

    sys.setprofile(profile)
    try:
        return call()
    except KeyboardInterrupt:
        return KeyboardInterrupt
    finally:
        sys.setprofile(None)


@pytest.mark.parametrize("into", [False, True], ids=["recv", "recv_into"])
def test_an_interrupt_anywhere_in_recv_loses_no_message_and_repeats_none(cluster, into):
    sender, receiver = cluster.group(2)
    cluster.broadcast(sender, [receiver], b"warm")
    engine, interrupts = receiver._endpoint.engine, 0

    def send_when_awaited(message, gone):
        eventually(lambda: engine._borrower or gone.is_set(), pause=0.001)
        sender.send(message, 30)

    def receive():
        if into:
            buffer = bytearray(2)
            return buffer[: receiver.recv_into(buffer, 30)]
        message = receiver.recv(30)
        return message.missed or message.data

    for count in range(1, 90):
        message, gone = b"%d" % count, threading.Event()
        sending = cluster.pool.submit(send_when_awaited, message, gone)
        got = interrupted_at(count, receive)
        gone.set()
        interrupts += got is KeyboardInterrupt
        assert (receive() if got is KeyboardInterrupt else got) == message
        sending.result()
    assert 20 < interrupts < 89


def test_an_interrupt_anywhere_in_send_leaves_the_group_working(cluster):
    sender, receiver = cluster.group(2)
    interrupts = 0
    for count in range(1, 120):
        interrupted = interrupted_at(count, lambda: sender.send(b"maybe", 30)) is KeyboardInterrupt
        interrupts += interrupted
        sender.send(b"surely", 30)
        got = [bytes(receiver.recv(0).data)]
        got += [bytes(receiver.recv(0).data)] if got == [b"maybe"] else []
        assert got == [b"maybe", b"surely"] or (interrupted and got == [b"surely"])
    assert 20 < interrupts < 119
