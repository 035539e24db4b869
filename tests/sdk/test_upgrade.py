"""A group in which one member still runs the last release."""

import contextlib

import pytest

from tests.release import release_env
from tests.sdk.conftest import KIB, MIB, eventually, noise

ECHO = """
assert not hasattr(shufflecast.Group, "submit")
group = join()
print(group.member_id)
while True:
    group.send(group.recv(sender=1).data)
"""


@pytest.mark.parametrize("multicast", [True, False])
def test_both_versions_deliver_to_each_other(lab_cluster, multicast):
    cluster = lab_cluster(3)
    for host in [] if multicast else cluster.hosts:
        host.block_multicast()
    sender, other = (cluster.join(host) for host in cluster.hosts[:2])
    old = int(cluster.process(ECHO, cluster.hosts[2], env=release_env()).stdout.readline())
    eventually(lambda: len(sender.members) == len(other.members) == 3)
    sent = [noise(size, size) for size in (0, 1, 2, 3, 60 * KIB, 6 * MIB)]
    for future in [sender.submit(message) for message in sent]:
        future.result(60)
    for member, origin in ((other, sender.member_id), (other, old), (sender, old)):
        assert [bytes(member.recv(60, sender=origin).data) for _ in sent] == sent
    with contextlib.closing(sender):
        stats, total = sender.stats(), sum(map(len, sent))
    came = (stats.received_multicast_bytes, stats.received_unicast_bytes)
    assert came == ((total, 0) if multicast else (0, total))
    assert stats.members[old].unicast_bytes == (0 if multicast else total)
