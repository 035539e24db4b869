"""Arrays and objects through real groups. tests/payloads has their finer points."""

import asyncio
import threading
import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import shufflecast
from shufflecast import aio
from tests.payloads.arrays import arrays, pairs, same
from tests.release import release_env
from tests.sdk.conftest import MIB, TOKEN, eventually


def test_any_array_arrives_equal_in_any_other_of_its_shape(cluster, caplog):
    sender, receiver = cluster.group(2)

    @given(pairs(), st.booleans(), st.booleans())
    def check(pair, submitted, waiting):
        source, target = pair
        early = waiting and cluster.pool.submit(receiver.recv_into, target, 30)
        sender.submit(source).result(30) if submitted else sender.send(source, 30)
        assert (early.result() if early else receiver.recv_into(target, 30)) == source.nbytes
        assert same(source, target)

    check()
    assert "received into" not in caplog.text


def test_a_long_transposed_array_is_put_in_order_and_recv_gets_its_memory(cluster):
    sender, into_c, into_strided, plain = cluster.group(4)
    values = np.arange(MIB, dtype="f8").reshape(512, -1)
    targets = np.empty(values.T.shape), np.empty((2048, 1024))[:, ::2]
    calls = [
        cluster.pool.submit(member.recv_into, target, 60)
        for member, target in zip((into_c, into_strided), targets, strict=True)
    ]
    sender.send(values.T, 60)
    assert [call.result() for call in calls] == [8 * MIB] * 2
    assert all(np.array_equal(target, values.T) for target in targets)
    assert np.array_equal(np.frombuffer(plain.recv(60).data), values.ravel())


def test_a_cancelled_receive_keeps_the_arrays_order(cluster):
    sender, receiver = cluster.group(2)
    source, target = np.arange(12.0).reshape(3, 4).T, np.empty((4, 3))
    sender.send(source, 30)
    with pytest.raises(ZeroDivisionError):
        receiver.recv_into(target, 30, progress=lambda done, total: 1 / 0)
    receiver.recv_into(target, 30)
    assert np.array_equal(source, target)


def test_one_warning_names_both_dtypes(cluster, caplog):
    sender, receiver = cluster.group(2)
    source, target = np.arange(4, dtype="f4"), np.empty(4, "i4")
    for _ in range(3):
        sender.send(source, 30)
        receiver.recv_into(target, 30)
    assert target.tobytes() == source.tobytes()
    assert caplog.text.count("float32 from member 1 was received into one of int32") == 1


def test_beside_the_last_release_the_sender_is_warned_that_order_is_lost(cluster, caplog):
    sender, values = cluster.join(), np.arange(6, dtype="u1").reshape(2, 3)
    code = "group = join()\nfor _ in range(3): print(list(group.recv(60).data))"
    old = cluster.process(code, env=release_env())
    eventually(lambda: len(sender.members) == 2)
    for source, warnings in (values, 0), (values.T, 1), (values.T, 1):
        sender.send(source, 60)
        assert old.stdout.readline() == "[0, 1, 2, 3, 4, 5]\n"
        assert caplog.text.count("Fortran-ordered") == warnings


def test_objects_arrive_equal(cluster):
    sender, receiver = cluster.group(2)

    @given(st.lists(arrays() | arrays(shape=st.just((70, 61))), max_size=3), st.text())
    def check(values, text):
        sender.send_object({"arrays": values, "text": text}, 30)
        arrived = receiver.recv_object(30)
        assert arrived["text"] == text
        for before, after in zip(values, arrived["arrays"], strict=True):
            assert same(before, after)
            assert after.flags.writeable

    check()


def test_large_arrays_are_copied_on_neither_side(cluster, monkeypatch):
    sender, receiver = cluster.group(2)
    sent = [np.arange(n, 4 * MIB + 1) for n in range(3)] + [np.full(3, n) for n in range(3000)]
    monkeypatch.setattr("shufflecast.payloads.objects.page_aligned", None)
    arriving = cluster.pool.submit(receiver.recv_object, 60)
    tracemalloc.start()
    try:
        sender.send_object(sent, 60)
        arrived, peak = arriving.result(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < sent[0].nbytes
    assert all(map(np.array_equal, sent, arrived))
    assert [(each.flags.writeable, each.ctypes.data % 64) for each in arrived[:3]] == [
        (True, 0)
    ] * 3


def test_nothing_is_sent_if_pickling_fails(cluster):
    sender, receiver = cluster.group(2)
    with pytest.raises(TypeError, match="cannot pickle"):
        sender.send_object([np.ones(MIB), threading.Lock()], 30)
    sender.send_object(None, 30)
    assert receiver.recv_object(30) is None


def test_a_message_that_is_no_object_stays_receivable(cluster):
    sender, receiver = cluster.group(2)
    sender.send(b"plain", 30)
    with pytest.raises(shufflecast.InvalidArgumentError, match="not sent by send_object"):
        receiver.recv_object(30)
    assert receiver.recv(30).data == b"plain"
    with pytest.raises(shufflecast.DeadlineError):
        receiver.recv_object(0)


def test_coroutines_carry_arrays_and_objects(cluster):
    source, target = np.arange(12).astype("M8[D]").reshape(3, 4).T, np.empty((4, 3), "M8[D]")

    async def main():
        place = {"size": 2, "controller": cluster.controller.url, "token": TOKEN}
        sender, receiver = await asyncio.gather(*(aio.join("g", **place) for _ in "ab"))
        async with sender, receiver:
            await asyncio.gather(sender.send(source, 30), receiver.recv_into(target, 30))
            await sender.send_object({"dates": source}, 30)
            return await receiver.recv_object(30, sender=sender.member_id)

    assert same(asyncio.run(main())["dates"], source)
    assert same(target, source)
