"""A cluster with Spark's RPC and I/O encryption on, and what shows on its links and disks."""

import base64
import os
from contextlib import ExitStack
from pathlib import Path
from socket import IPPROTO_TCP
from types import SimpleNamespace
from urllib.parse import urlsplit

import pytest

import shufflecast_spark
from shufflecast.meeting import Invitation
from shufflecast_bench.lab import Lab
from tests.conftest import require, require_lab
from tests.spark import gauges

require("java", modules=["pyspark"])

from shufflecast_bench.spark.cluster import Cluster  # noqa: E402
from tests.spark import jobs  # noqa: E402

ROWS = 30_000


def forms(secret):
    return [
        secret,
        secret.hex().encode(),
        base64.b64encode(secret),
        base64.urlsafe_b64encode(secret),
    ]


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """What one application showed. Its last worker hears no multicast, and is served by a relay."""
    require_lab()
    with ExitStack() as stack:
        patch = stack.enter_context(pytest.MonkeyPatch.context())
        patch.setenv("PYTHONPATH", str(Path(__file__).parents[2]), prepend=os.pathsep)
        lab = stack.enter_context(Lab(3, rate="200Mbit"))
        stack.enter_context(lab.hosts[2].block_multicast())
        links = [stack.enter_context(gauges.capturing(lab.hosts[i])) for i in (0, 2)]
        cluster = Cluster(lab, tmp_path_factory.mktemp("spark"), encrypted=True)
        # The first two must not weaken what Spark's own settings ask for.
        settings = {"encrypt": "false", "controller": f"http://{cluster.head.address}:7600"}
        settings |= {"ports": "7610-7619", "interface": lab.subnet, "mtu": "1200", "ttl": "3"}
        properties = {f"spark.shufflecast.{name}": value for name, value in settings.items()}
        driver = stack.enter_context(
            cluster.application({**properties, "spark.sql.shuffle.partitions": "2"})
        )
        assert driver.call(jobs.adaptive_join, ROWS)[0] == gauges.joined_total(ROWS)
        for size in (300_000, 2 * gauges.MIB):
            assert driver.call(jobs.broadcast_and_read, size)
        stats = driver.call(shufflecast_spark.stats)
        invitation = Invitation(**driver.call(jobs.secret_and_settings)[0])
        with cluster.head.enter(), invitation.join(timeout=30) as group:
            key = group._endpoint.membership.place.key
            members = [member for member in group.members if member.id != group.member_id]
        secrets = [*forms(key), invitation.token.rpartition(".")[2].encode()]
        shown = gauges.places_that_show(cluster, [*secrets, gauges.name(0)[16:32]])
    return SimpleNamespace(
        stats=stats,
        links=links,
        invitation=invitation,
        members=members,
        secrets=secrets,
        shown=shown,
    )


def test_broadcasts_go_by_multicast_and_by_relay(run):
    assert (run.stats.fallback_bytes, run.stats.reasons) == (0, ())
    assert min(run.stats.multicast_bytes, run.stats.unicast_bytes) > ROWS * 64
    head, deaf = run.links
    assert sum(len(packet) for packet in head if packet[16] == 239) > ROWS * 64
    assert sum(len(packet) for packet in deaf if packet[9] == IPPROTO_TCP) > ROWS * 64


def test_no_link_shows_data_or_a_key(run):
    for packets in run.links:
        assert gauges.readable_names(packets) == 0
        captured = b"".join(packets)
        assert not [secret for secret in [*run.secrets, jobs.payload(64)] if secret in captured]


def test_no_file_or_process_shows_data_or_a_key(run):
    assert run.shown == []


def test_the_network_settings_reach_every_helper_and_the_controller(run):
    assert len(run.members) == 3
    ports = {urlsplit(run.invitation.controller).port}
    for member in run.members:
        assert member.mtu == 1200
        ports |= {member.control_port, member.datagram_port, member.direct_port}
    assert ports <= set(range(7610, 7620))
    multicast = [packet for packet in run.links[0] if packet[16] == 239]
    assert {packet[8] for packet in multicast if len(packet) > 1000} == {3}  # Their time to live.
