"""The binding by itself, on the real libnorm."""

import gc
import os
import random
import select
import socket
import time
from pathlib import Path

import pytest

import shufflecast_norm as norm
from shufflecast_bench.soak.usage import heap_in_use
from shufflecast_norm import EventType
from tests.norm.conftest import GROUP, PORT, completed, wait_for

DATA = random.Random(1).randbytes(2_000_000)
SO_NO_CHECK = 11


def socket_descriptors():
    return {int(entry.name) for entry in Path("/proc/self/fd").iterdir() if entry.is_socket()}


@pytest.mark.parametrize("size", [1, 1399, 1400, 1401, 64 * 1400 + 1, len(DATA)])
def test_data_arrives_with_its_info(pair, size):
    sender, receiver = pair
    sender.send_data(DATA[:size], b"name")
    item = completed(receiver)
    assert (item.data, item.info, item.sender, item.size) == (DATA[:size], b"name", 1, size)


def test_received_data_outlives_the_instance(pair):
    sender, receiver = pair
    sender.send_data(DATA)
    part = completed(receiver).data[1000:]
    receiver.instance.close()
    gc.collect()
    assert part == DATA[1000:]


def test_trimming_frees_spare_blocks_and_leaves_those_in_use(pair):
    sender, receiver = pair
    received = []
    for _ in range(3):
        sender.send_data(DATA)
        received.append(completed(receiver).data)
    del received[1:]
    gc.collect()
    before = heap_in_use()
    norm.trim_pool()
    assert before - heap_in_use() > len(DATA)
    assert received == [DATA]


@pytest.mark.parametrize("ending", ["cancel", "stop_sender", "session", "instance"])
def test_a_buffer_is_borrowed_until_the_object_ends(pair, ending):
    sender, _ = pair
    buffer = bytearray(DATA)
    item = sender.send_data(buffer)
    with pytest.raises(BufferError):
        buffer.clear()
    {
        "cancel": item.cancel,
        "stop_sender": sender.stop_sender,
        "session": sender.close,
        "instance": sender.instance.close,
    }[ending]()
    buffer.clear()
    assert not item.active
    item.cancel()


def test_eviction_gives_the_oldest_buffer_back(pair):
    sender, receiver = pair
    first = sender.send_data(bytearray(b"first"))
    for _ in range(256):
        completed(receiver)
        sender.send_data(b"later")
    assert wait_for(sender.instance, EventType.TX_OBJECT_PURGED).object is first
    assert not first.active


def test_a_full_cache_refuses_and_keeps_no_buffer(open_session):
    sender = open_session(1)
    sender.start_sender(rate=1e3)
    for _ in range(256):
        sender.send_data(DATA)
    buffer = bytearray(10)
    with pytest.raises(norm.QueueFullError):
        sender.send_data(buffer)
    buffer.clear()


def test_a_file_arrives_in_the_cache_directory(pair, tmp_path):
    sender, receiver = pair
    (tmp_path / "source").write_bytes(DATA)
    sender.send_file(tmp_path / "source", b"source")
    item = completed(receiver)
    assert item.path.parent == tmp_path
    assert item.path != tmp_path / "source"
    assert (item.path.read_bytes(), item.info) == (DATA, b"source")


def test_an_unfinished_file_is_removed(pair, tmp_path):
    sender, receiver = pair
    sender.set_rate(1e6)
    (tmp_path / "source").write_bytes(DATA)
    sender.send_file(tmp_path / "source")
    item = wait_for(receiver.instance, EventType.RX_OBJECT_NEW).object
    assert item.path.exists()
    receiver.close()
    assert [path.name for path in tmp_path.iterdir()] == ["source"]


def test_a_stream_carries_its_bytes_and_ends(pair):
    sender, receiver = pair
    stream = sender.open_stream()
    assert stream.write(DATA) == len(DATA)
    stream.flush()
    stream.close()
    received, deadline = bytearray(), time.monotonic() + 20
    while (event := receiver.instance.next_event(deadline - time.monotonic())) is not None:
        if event.type == EventType.RX_OBJECT_COMPLETED:
            break
        if event.type == EventType.RX_OBJECT_UPDATED:
            while part := event.object.read():
                received += part
    assert event is not None
    assert received == DATA


def test_acknowledgements_name_who_answered(pair):
    sender, _ = pair
    sender.request_acks(sender.send_data(DATA[:5000]), [2, 3])
    wait_for(sender.instance, EventType.TX_WATERMARK_COMPLETED)
    assert sender.acknowledged() == {2}


def test_groups_on_one_port_do_not_mix(pair, open_session):
    sender, receiver = pair
    other = open_session(3, group="239.255.77.2")
    other.start_receiver()
    sender.send_data(b"ours")
    completed(receiver)
    assert other.layer.counters().received_packets == 0


@pytest.mark.parametrize("batching", [True, False])
def test_batching_saves_system_calls(open_session, batching):
    sender, receiver = open_session(1, batching=batching), open_session(2, batching=batching)
    receiver.start_receiver()
    sender.start_sender(rate=400e6)
    sender.send_data(DATA)
    assert completed(receiver).data == DATA
    sent, heard = sender.layer.counters(), receiver.layer.counters()
    if batching:
        assert sent.send_calls * 5 < sent.sent_packets
        assert heard.receive_calls * 5 < heard.received_packets
    else:
        assert sent.send_calls >= sent.sent_packets
        assert heard.receive_calls == heard.received_packets


def test_packets_go_one_by_one_where_the_kernel_refuses_a_batch(open_session):
    receiver, sender = open_session(2), open_session(1)
    receiver.start_receiver()
    before = socket_descriptors()
    sender.start_sender(rate=400e6)
    for fd in socket_descriptors() - before:
        with socket.socket(fileno=os.dup(fd)) as sock:
            sock.setsockopt(socket.SOL_SOCKET, SO_NO_CHECK, 1)  # segmentation needs checksums
    sender.send_data(DATA)
    assert completed(receiver).data == DATA
    counters = sender.layer.counters()
    assert counters.send_calls > counters.sent_packets
    assert counters.send_errors == 0


def test_the_completion_descriptor_waits_for_a_whole_object(pair):
    sender, receiver = pair
    sender.set_rate(1e6)
    sender.send_data(DATA)
    assert select.select([receiver.instance], [], [], 10)[0]
    assert not select.select([receiver.layer.completion_fd()], [], [], 0.2)[0]
    sender.set_rate(400e6)
    assert select.select([receiver.layer.completion_fd()], [], [], 20)[0]
    assert receiver.instance.events()[-1].object.data == DATA


def test_a_forked_child_is_refused_and_can_start_its_own(pair):
    sender, receiver = pair
    if (child := os.fork()) == 0:
        try:
            with pytest.raises(norm.ClosedError):
                sender.send_data(b"inherited")
            sender.instance.close()
            with norm.Instance() as instance:
                session = norm.Session(instance, GROUP, PORT, node_id=5, interface="lo")
                session.start_sender()
                session.request_acks(session.send_data(b"own"), [2])
                wait_for(instance, EventType.TX_WATERMARK_COMPLETED)
            os._exit(0)
        finally:
            os._exit(1)
    assert completed(receiver).data == b"own"
    assert os.waitpid(child, 0)[1] == 0


@pytest.mark.parametrize(
    ("call", "error", "cause"),
    [
        (lambda s: s.send_data(b""), norm.ArgumentError, "size"),
        (lambda s: s.send_data(b"x", bytes(1401)), norm.ArgumentError, "info"),
        (lambda s: s.send_file("/no/such/file"), FileNotFoundError, "no/such/file"),
        (lambda s: s.set_rate(0), norm.ArgumentError, "rate"),
        (lambda s: s.start_sender(), norm.NormError, "already"),
        (lambda s: s.start_sender(block_size=250, parity=6), norm.ArgumentError, "parity"),
        (lambda s: s.open_stream().read(), norm.NormError, "only a receiver"),
        (lambda s: (s.close(), s.send_data(b"x")), norm.ClosedError, "closed"),
        (
            lambda s: norm.Session(s.instance, GROUP, PORT, node_id=1, interface="nope0"),
            norm.ArgumentError,
            "nope0",
        ),
        (
            lambda s: norm.Session(s.instance, "host", PORT, node_id=1, interface="lo"),
            norm.ArgumentError,
            "IPv4",
        ),
    ],
)
def test_bad_input_names_its_cause(pair, call, error, cause):
    with pytest.raises(error, match=cause):
        call(pair[0])
