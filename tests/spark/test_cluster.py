"""The plugin on a standalone cluster, with each executor on a lab host of its own.

Starting JVMs is most of the time, so the tests share one cluster, and those of a class share one
application.
"""

import contextlib
import os
import random
import signal
import sys
from pathlib import Path

import pytest

import shufflecast
import shufflecast_spark
from shufflecast_bench.errors import BenchmarkError
from shufflecast_bench.lab import MULTICAST, Lab, Link
from shufflecast_spark.__main__ import main
from tests import release
from tests.conftest import require, require_lab
from tests.spark import gauges
from tests.spark.gauges import MIB, Meter, eventually, processes

require("java", modules=["pyspark", "numpy"])

from shufflecast_bench import lda  # noqa: E402
from shufflecast_bench.spark.application import await_executors  # noqa: E402
from shufflecast_bench.spark.cluster import Cluster  # noqa: E402
from tests.spark import jobs  # noqa: E402

ROOT = Path(__file__).parents[2]
SUBMITTED = Path(__file__).with_name("submitted.py")
WORKERS = 3
ROWS = 50_000
HELPER, EXECUTOR = "shufflecast_spark.helper", "CoarseGrainedExecutorBackend"
# The heaps are smaller than all that the tests broadcast, so that a leak would fill them.
SMALL = {
    "spark.driver.memory": "512m",
    "spark.executor.memory": "512m",
    "spark.sql.shuffle.partitions": str(WORKERS),
}


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    require_lab()
    with pytest.MonkeyPatch.context() as patch, Lab(WORKERS + 1, rate="1Gbit") as lab:
        patch.setenv("PYTHONPATH", str(ROOT), prepend=os.pathsep)
        yield Cluster(lab, tmp_path_factory.mktemp("spark"))


@pytest.fixture(scope="class")
def driver(cluster):
    """Its JVM first runs stock Spark, whose topics it keeps as `stock_topics`."""
    with cluster.application({**SMALL, "spark.master": "local[1]"}, plugin=False) as application:
        application.stock_topics = application.call(lda.train, *lda_job())[1]
        application.restart({**cluster.properties(), **SMALL}, executors=WORKERS, plugin=True)
        yield application
    for host in (cluster.head, *cluster.workers):
        eventually(lambda host=host: not processes(host, HELPER))


@pytest.fixture
def meter(cluster, driver):
    return Meter(cluster, driver)


@pytest.fixture
def slow_driver_link(cluster):
    """Slow outwards only, for a join's table must reach the driver before it is broadcast."""
    head = cluster.head
    head.namespace.tc([Link(rate=8_000_000).shaping(head.interface, on_host=True)])
    yield
    head.set_rate("1Gbit")


def lda_job():
    chance = random.Random(1)
    words = [f"w{number}" for number in range(10_000)]
    corpus = lda.count_words([" ".join(chance.choices(words, k=150)) for _ in range(150)], 8192)
    return corpus, 20, WORKERS, ["multicast"] * 2


class TestOneApplication:
    """Healthy cases first. The faults at the end are not repaired, and each spoils other parts."""

    def test_a_python_broadcast_crosses_the_drivers_link_once(self, driver, meter):
        assert driver.call(jobs.broadcast_and_read, 20 * MIB)
        meter.assert_multicast(20 * MIB)
        assert meter.stats.delivered_bytes == WORKERS * meter.stats.broadcast_bytes
        assert meter.stats.reasons == ()

    def test_only_a_small_value_is_left_to_torrent(self, driver, meter):
        assert driver.call(jobs.broadcast_and_read, 200_000)
        assert meter.stats.broadcasts == meter.stats.multicast_bytes == 0
        assert driver.call(jobs.broadcast_and_read, 300_000)
        meter.assert_multicast(300_000)

    def test_an_adaptive_join_goes_by_multicast(self, cluster, driver, meter):
        with gauges.capturing(cluster.head) as packets:
            total, plan = driver.call(jobs.adaptive_join, ROWS)
        assert total == gauges.joined_total(ROWS)
        # Without encryption a capture does find the table, as test_encryption.py's must not.
        assert gauges.readable_names(packet for packet in packets if packet[16] == 239) > 20
        final, initial = plan.split("Initial Plan")
        assert "BroadcastHashJoin" in final
        assert "BroadcastHashJoin" not in initial
        meter.assert_multicast(ROWS * 64)

    def test_lda_goes_by_multicast_and_finds_the_same_topics(self, driver, meter):
        _, topics = driver.call(lda.train, *lda_job())
        meter.assert_multicast(2 * 8192 * 20 * 7)
        assert lda.difference(topics, driver.stock_topics) < lda.TOLERANCE

    def test_a_value_is_read_again_after_unpersist(self, driver, meter):
        assert driver.call(jobs.read_around_unpersist, 4 * MIB)
        meter.assert_multicast(4 * MIB)

    def test_a_destroyed_value_fails_as_on_stock_spark(self, driver):
        with pytest.raises(BenchmarkError, match=r"Attempted to use Broadcast\(\d+\) after it was"):
            driver.call(jobs.read_after_destroy, 2 * MIB)

    def test_memory_stays_flat_over_hundreds_of_broadcasts(self, cluster, driver, meter):
        hosts = (cluster.head, *cluster.workers)
        helpers = [helper for host in hosts for helper in processes(host, HELPER)]
        driver.call(jobs.iterate, 10, 3 * MIB)
        stored = driver.call(jobs.stored_bytes)
        before = [(helper.memory_info().rss, helper.num_fds()) for helper in helpers]
        driver.call(jobs.iterate, 200, 3 * MIB)
        assert meter.stats.fallback_bytes == 0
        assert meter.stats.executors == WORKERS
        eventually(lambda: driver.call(jobs.stored_bytes) < stored + 2 * MIB)
        assert len(helpers) == len(hosts)
        for helper, (memory, descriptors) in zip(helpers, before, strict=True):
            assert helper.memory_info().rss < memory + 48 * MIB
            assert helper.num_fds() <= descriptors + 4

    @pytest.mark.usefixtures("slow_driver_link")
    def test_cancelling_a_query_stops_its_transfer(self, driver, meter):
        driver.call(jobs.start_query, 200_000)
        eventually(lambda: meter.stats.broadcasts and meter.sent > MIB)
        assert "cancelled" in driver.call(jobs.cancel_query)
        meter.assert_stops_early()

    @pytest.mark.usefixtures("slow_driver_link")
    def test_a_broadcast_timeout_stops_the_querys_transfer(self, driver, meter):
        for seconds in (4, 8, 12, 16):  # Until the large table is ready before the timeout.
            with pytest.raises(BenchmarkError, match=f"not execute broadcast in {seconds} secs"):
                driver.call(jobs.time_out_a_join, 200_000, seconds)
            if meter.stats.broadcasts:
                break
        meter.assert_stops_early()

    def test_the_secret_shows_nowhere(self, cluster, driver):
        invitation, settings = driver.call(jobs.secret_and_settings)
        token = invitation["token"]
        with cluster.head.enter(), pytest.raises(shufflecast.AuthenticationError):
            shufflecast.join(invitation["name"], controller=invitation["controller"], timeout=5)
        assert len(token) >= 32
        assert token not in settings
        assert not gauges.places_that_show(cluster, [token.encode()])

    def test_an_executor_is_killed_and_another_joins(self, cluster, driver, meter):
        assert driver.call(jobs.broadcast_and_keep, 4 * MIB)
        [helper] = processes(cluster.workers[0], HELPER)
        processes(cluster.workers[0], EXECUTOR)[0].kill()
        eventually(lambda: helper not in processes(cluster.workers[0], HELPER))
        eventually(lambda: processes(cluster.workers[0], HELPER))
        driver.call(await_executors, WORKERS)
        assert driver.call(jobs.read_kept, 4 * MIB)
        assert meter.stats.fallback_bytes == meter.stats.broadcast_bytes
        # It was told at once, and did not find out by waiting.
        assert [reason for reason in meter.stats.reasons if "joined after" in reason]
        assert not [reason for reason in meter.stats.reasons if "nothing arrived" in reason]
        afterwards = Meter(cluster, driver)
        assert driver.call(jobs.broadcast_and_read, 4 * MIB)
        afterwards.assert_multicast(4 * MIB)

    @pytest.mark.parametrize("deaf", [1, WORKERS])
    def test_hosts_without_multicast_are_served_by_relays(self, cluster, driver, meter, deaf):
        with contextlib.ExitStack() as blocks:
            for host in cluster.workers[:deaf]:
                blocks.enter_context(host.block_multicast())
            assert driver.call(jobs.broadcast_and_read, 8 * MIB)  # The SDK finds out.
            afterwards = Meter(cluster, driver)
            assert driver.call(jobs.broadcast_and_read, 8 * MIB)
            eventually(lambda: afterwards.stats.unicast_bytes >= deaf * 8 * MIB)
        assert afterwards.sent < 1.5 * 8 * MIB
        assert meter.stats.fallback_bytes == 0
        assert meter.stats.executors == WORKERS

    def test_a_dead_helper_leaves_its_executor_on_torrent(self, cluster, driver, meter):
        processes(cluster.workers[1], HELPER)[0].kill()
        assert driver.call(jobs.broadcast_and_read, 4 * MIB)
        assert meter.stats.fallback_bytes >= 4 * MIB
        assert meter.stats.delivered_bytes >= 4 * MIB

    def test_a_frozen_or_dead_driver_helper_leaves_all_on_torrent(self, cluster, driver, meter):
        [helper] = processes(cluster.head, HELPER)
        helper.send_signal(signal.SIGSTOP)
        assert driver.call(jobs.broadcast_and_read, 2 * MIB)
        driver.call(jobs.wait_for_reason, "nothing arrived for 10 s")
        assert driver.call(jobs.broadcast_and_read, 2 * MIB)
        driver.call(jobs.wait_for_reason, "resting after a stall")
        helper.kill()
        driver.call(jobs.wait_for_reason, "the driver's helper failed")
        for _ in range(2):
            assert driver.call(jobs.broadcast_and_read, 2 * MIB)
        assert meter.stats.fallback_bytes == WORKERS * meter.stats.broadcast_bytes
        assert driver.log.read_text().count("the driver's helper failed") == 1

    def test_the_shortest_timeout_suits_helpers_of_either_release(
        self, cluster, driver, old_python
    ):
        hasty = {"spark.shufflecast.timeout": "1s", "spark.cores.max": "1"}
        # Only the executor finds its Python by this name.
        hasty["spark.shufflecast.python"] = f"{old_python.name},{sys.executable}"
        hasty["spark.executorEnv.PATH"] = f"{old_python.parent}:{os.environ['PATH']}"
        driver.restart({**cluster.properties(), **SMALL, **hasty}, executors=1, plugin=True)
        assert driver.call(shufflecast_spark.stats).reasons == ()
        helpers = [helper for host in cluster.workers for helper in processes(host, HELPER)]
        assert any(release.COMMIT in helper.environ()["PYTHONPATH"] for helper in helpers)


def submit(cluster, environment, *arguments, options="", properties=()):
    """Run a job with one executor. `options` come first, and are expanded by a shell."""
    chosen = {**cluster.properties(), **SMALL, "spark.cores.max": "1", **dict(properties)}
    words = [word for key in chosen if chosen[key] for word in ("--conf", f"{key}={chosen[key]}")]
    command = ["bash", "-c", f'"$SPARK_HOME/bin/spark-submit" {options} "$@"', "-"]
    return cluster.head.run([*command, *words, *arguments], env=environment, timeout=240)


def test_the_printed_options_outlast_a_jobs_own_jars(cluster, own_jar):
    """A job that never mentions Shufflecast, with a controller of the site's own."""
    environment = cluster.environment(cluster.head)
    with cluster.head.enter():
        controller = shufflecast.Controller(f"{cluster.head.address}:0", token="site-secret-token")
    environment.update(SHUFFLECAST_CONTROLLER=controller.url, SHUFFLECAST_TOKEN="site-secret-token")
    job = [SUBMITTED, "sets_its_jars_in_code", own_jar, ROOT / "examples" / "spark_join.py"]
    options = f"$({sys.executable} -m shufflecast_spark)"
    with controller, contextlib.ExitStack() as rules:
        arrived = [rules.enter_context(host.rule(MULTICAST, action="")) for host in cluster.workers]
        done = submit(cluster, environment, "--jars", own_jar, *job, options=options)
        assert max(rule.packets for rule in arrived) > 2 * MIB / 1500
    assert "600000 orders" in done.stdout
    assert "site-secret-token" not in done.stdout + done.stderr
    assert "Broadcasting by torrent" not in done.stderr


def test_an_install_on_the_drivers_host_serves_any_job(cluster, own_jar, spark_home):
    """The workers' Spark lacks the jar. On Spark 4 the job is also a Connect server."""
    assert main(["--install", "--spark-home", str(spark_home)]) == 0
    environment = {**cluster.environment(cluster.head), "SPARK_HOME": str(spark_home)}
    class_paths = {f"spark.{side}.extraClassPath": "/own" for side in ("driver", "executor")}
    job = ["--jars", own_jar, SUBMITTED, "sets_its_plugins_in_code"]
    done = submit(cluster, environment, *job, properties=class_paths)
    assert "Broadcasting by torrent" not in done.stderr


def test_a_driver_on_a_worker_that_lacks_the_jar_runs_on_torrent(
    cluster, own_jar, tmp_path, capsys
):
    assert main(["--properties"]) == 0
    unseen = capsys.readouterr().out.replace("/shufflecast-spark-", "/elsewhere/shufflecast-spark-")
    (tmp_path / "spark-defaults.conf").write_text(unseen)
    environment = {**cluster.environment(cluster.head), "SPARK_CONF_DIR": str(tmp_path)}
    # Spark hands the submitter's environment to the driver, which is on another host.
    del environment["SPARK_LOCAL_IP"], environment["SPARK_LOCAL_HOSTNAME"]
    job = ["--deploy-mode", "cluster", "--class", "Own", own_jar]
    # In cluster mode Spark 3.5 does not open the parts of Java 17 that it needs itself.
    opens = [f"--add-opens=java.base/{name}=ALL-UNNAMED" for name in ("sun.nio.ch", "java.nio")]
    key = "spark.driver.extraJavaOptions"
    properties = {"spark.driver.host": None, key: " ".join([cluster.properties()[key], *opens])}
    submit(cluster, environment, *job, properties=properties)
    [folder] = cluster.folder.glob("*/work/driver-*")
    eventually(lambda: "[one, zero]" in (folder / "stdout").read_text())
    assert "ClassNotFoundException: shufflecast.spark.Loader" in (folder / "stderr").read_text()
