"""Members in real processes that are paused, killed, forked and interrupted."""

import contextlib
import signal
import subprocess
import sys
import time

import pytest

import shufflecast
from tests.sdk.conftest import MIB, Cluster, digest, eventually, noise

ROW = 2**16 + 300
RECEIVER = """
import hashlib
group = join(label="victim")
print(group.member_id)
while True:
    message = group.recv()
    print(hashlib.sha256(message.data).hexdigest(), message.missed)
"""
PEAK = """
def peak():
    (line,) = (line for line in open("/proc/self/status") if line.startswith("VmHWM"))
    return int(line.split()[1]) * 1024
"""


def with_victim(cluster, **options):
    sender, healthy = cluster.group(2, **options)
    victim = cluster.process(RECEIVER)
    victim_id = int(victim.stdout.readline())
    sender.wait_for(3, timeout=30)
    return sender, healthy, victim, victim_id


@pytest.mark.parametrize("blow", [signal.SIGSTOP, signal.SIGKILL])
def test_the_others_finish_and_the_sender_names_the_victim(cluster, blow):
    sender, healthy, victim, victim_id = with_victim(cluster)
    data = noise(20 * MIB)
    victim.send_signal(blow)
    copy = cluster.pool.submit(healthy.recv, 60)
    started = time.monotonic()
    with pytest.raises(shufflecast.DeliveryError, match=r"'victim'.*not answered") as failure:
        sender.send(data, timeout=5)
    assert time.monotonic() - started < 8
    assert failure.value.failed == (victim_id,)
    assert copy.result(0.5).data == data
    assert sender.stats().unicast_bytes == 0


def test_without_a_timeout_a_paused_member_is_given_up_and_later_told_of_the_gap(cluster):
    sender, _, victim, victim_id = with_victim(cluster, member_timeout=2)
    sender.send(b"before")
    assert victim.stdout.readline().split() == [digest(b"before"), "0"]
    victim.send_signal(signal.SIGSTOP)
    with pytest.raises(shufflecast.DeliveryError) as failure:
        sender.send(noise(20 * MIB))
    assert failure.value.failed == (victim_id,)
    victim.send_signal(signal.SIGCONT)
    sender.send(b"after")
    assert victim.stdout.readline().split() == [digest(b"after"), "1"]


def test_a_member_paused_past_the_grace_catches_up_by_multicast(cluster):
    sender, healthy, victim, victim_id = with_victim(cluster)
    data = noise(20 * MIB)
    victim.send_signal(signal.SIGSTOP)
    sending = cluster.pool.submit(sender.send, data, 90)
    assert healthy.recv(60).data == data
    victim.send_signal(signal.SIGCONT)
    sending.result()
    assert victim.stdout.readline().split() == [digest(data), "0"]
    stats = sender.stats()
    assert (stats.unicast_bytes, stats.members[victim_id].stalls) == (0, 1)


def test_a_sized_group_reports_once_a_member_that_died_between_sends(make_cluster):
    cluster = make_cluster(lease=2)
    sender, healthy, victim, victim_id = with_victim(cluster, size=1)
    victim.kill()
    eventually(lambda: len(sender.members) == 2)
    with pytest.raises(shufflecast.DeliveryError, match="lease") as failure:
        sender.send(b"one")
    sender.send(b"two")
    assert failure.value.failed == (victim_id,)
    assert [bytes(healthy.recv(0).data) for _ in range(2)] == [b"one", b"two"]


def test_a_sender_that_dies_midway_leaves_no_partial_message(cluster):
    receiver = cluster.join()
    doomed = cluster.process("join(size=2, rate='20Mbit').send(b'x' * 50_000_000)")
    buffer = bytearray(50_000_000)
    receiving = cluster.pool.submit(receiver.recv_into, buffer, 60)
    eventually(lambda: receiver.stats().received_multicast_bytes)
    doomed.kill()
    reborn = cluster.join()
    reborn.send(b"again", 60, exclude=[2])
    assert buffer[: receiving.result()] == b"again"
    with pytest.raises(TimeoutError):
        receiver.recv(0.2)


def test_transfers_go_on_without_the_controller(cluster):
    sender, receiver = cluster.group(2)
    cluster.controller.close()
    cluster.broadcast(sender, [receiver], noise(3 * MIB))
    assert sender.stats().multicast_bytes == 3 * MIB


@pytest.mark.parametrize(
    "call", ["group.recv()", "group.send(bytes(99))", "group.datagrams.recv()", "join(size=9)"]
)
def test_ctrl_c_ends_a_blocked_call_and_the_group_still_works(cluster, call):
    peer = cluster.join(backlog=0)
    process = cluster.process(
        "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "group = join(size=2)\n"
        f"try:\n    print('waiting'); {call}\n"
        "except KeyboardInterrupt:\n    print('interrupted')\n"
        "group.send(b'alive')"
    )
    assert process.stdout.readline() == "waiting\n"
    time.sleep(0.5)
    process.send_signal(signal.SIGINT)
    assert process.stdout.readline() == "interrupted\n"
    assert peer.recv(30).data == b"alive"
    assert process.wait(30) == 0


def test_fork_many_descriptors_and_exit_without_close(cluster):
    peer = cluster.join()
    process = cluster.process("""
import resource, threading
resource.setrlimit(resource.RLIMIT_NOFILE, (4096, 4096))
held = [open(os.devnull) for _ in range(1100)]
group = join(size=2)
if os.fork() == 0:
    try:
        group.send(b"inherited")
    except shufflecast.GroupClosedError as error:
        print(error)
    group.close()
    join().send(b"child")
    sys.exit()
assert os.wait()[1] == 0
group.send(b"parent")
threading.Thread(target=group.recv, kwargs={"sender": 1}, daemon=True).start()
""")
    assert [bytes(peer.recv(60).data) for _ in range(2)] == [b"child", b"parent"]
    assert "parent process" in process.stdout.readline()
    assert process.wait(30) == 0
    eventually(lambda: len(peer.members) == 1, timeout=5)  # it left, well before its lease ends
    assert peer.stats().received_unicast_bytes == 0


def test_joining_and_leaving_leaks_nothing(cluster):
    process = cluster.process("""
def usage():
    return len(os.listdir("/proc/self/fd")), len(os.listdir("/proc/self/task"))
def cycle():
    with join() as a, join() as b:
        a.wait_for(2); a.datagrams; a.send(bytes(100_000)); b.recv()
cycle()
time.sleep(0.3); before = usage()
for _ in range(10): cycle()
time.sleep(0.3); print(usage() == before or (before, usage()))
""")
    assert process.stdout.read() == "True\n"


def test_over_4_gib_arrives_with_little_memory_beside_the_buffers(cluster):
    # Every 8 bytes hold their own place, so a chunk at an offset that wrapped would show.
    setup = (
        PEAK
        + """
import numpy
count, step = 2**29 + 1000, 2**20
values = numpy.empty(count, "u8")
"""
    )
    sender = cluster.process(
        setup
        + """
for at in range(0, count, step): values[at : at + step] = numpy.arange(at, min(at + step, count))
before = peak()
group = join(size=2, timeout=200)
group.send(values)
print(peak() - before, group.stats().multicast_bytes)
"""
    )
    receiver = cluster.process(
        setup
        + """
values.fill(0)
before = peak()
group = join(size=2, timeout=200)
time.sleep(1.5)  # the backlog fills first
size = group.recv_into(values)
print(peak() - before, size)
print(all((values[at : at + step] == numpy.arange(at, min(at + step, count))).all()
          for at in range(0, count, step)))
"""
    )
    for process in (sender, receiver):
        extra, size = map(int, process.stdout.readline().split())
        assert size == 2**32 + 8000
        assert extra < 128 * MIB
    assert receiver.stdout.readline() == "True\n"


@pytest.fixture(scope="module", autouse=True)
def long_row():
    """Tiny messages in a row. They take a core for a minute, while the tests above mostly wait."""
    with contextlib.ExitStack() as opened:
        cluster = Cluster(opened)
        receiver = cluster.join()
        sender = cluster.process(f"""
group = join(size=2)
for number in range({ROW}): group.send(number.to_bytes(4, "big"))
""")
        yield sender, receiver


@pytest.mark.timeout(600)
def test_more_messages_than_norm_has_object_ids(long_row):
    sender, receiver = long_row
    assert sender.wait(580) == 0
    numbers = [int.from_bytes(receiver.recv(0).data, "big") for _ in range(ROW)]
    assert numbers == list(range(ROW))
    assert receiver.stats().received_multicast_bytes > 0.999 * 4 * ROW


def test_importing_loads_no_server_or_integration():
    code = "import sys, shufflecast; print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    assert "shufflecast.group" in loaded
    assert not loaded & {"pydantic", "uvicorn", "pyspark", "mpi4py", "os_ken"}


def test_joining_loads_nothing_of_the_service():
    code = "import sys, shufflecast as s; s.join('g', controller=sys.argv[1]); print(*sys.modules)"
    with shufflecast.Controller() as controller:
        loaded = subprocess.check_output([sys.executable, "-c", code, controller.url], text=True)
    assert "shufflecast.membership.lease" in loaded.split()
    assert not {"shufflecast.controller", "sqlite3", "asyncio"} & set(loaded.split())
