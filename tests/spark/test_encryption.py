"""A cluster with Spark's RPC and I/O encryption on, and what shows on its links and disks."""

import base64
import os
from pathlib import Path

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


def test_neither_data_nor_keys_can_be_read(tmp_path, monkeypatch):
    require_lab()
    monkeypatch.setenv("PYTHONPATH", str(Path(__file__).parents[2]), prepend=os.pathsep)
    with Lab(3, rate="200Mbit") as lab, gauges.capturing(lab.hosts[0]) as packets:
        cluster = Cluster(lab, tmp_path, encrypted=True)
        site = f"http://{cluster.head.address}:7600"
        # Neither setting may weaken what Spark's own ask for.
        properties = {
            "spark.shufflecast.encrypt": "false",
            "spark.shufflecast.controller": site,
            "spark.sql.shuffle.partitions": "2",
        }
        with cluster.application(properties) as driver:
            meter = gauges.Meter(cluster, driver)
            assert driver.call(jobs.adaptive_join, ROWS)[0] == gauges.joined_total(ROWS)
            assert driver.call(jobs.broadcast_and_read, 2 * gauges.MIB)
            meter.assert_multicast(ROWS * 64 + 2 * gauges.MIB)
            assert meter.stats.reasons == ()

            invitation = Invitation(**driver.call(jobs.secret_and_settings)[0])
            assert invitation.controller != site
            with cluster.head.enter(), invitation.join(timeout=30) as group:
                key = group._endpoint.membership.place.key
            secrets = [*forms(key), invitation.token.rpartition(".")[2].encode()]
            assert not gauges.places_that_show(cluster, [*secrets, gauges.name(0)[16:32]])

    assert sum(len(packet) for packet in packets if packet[16] == 239) > ROWS * 64
    assert gauges.readable_names(packets) == 0
    captured = b"".join(packets)
    assert not [secret for secret in [*secrets, jobs.payload(64)] if secret in captured]
