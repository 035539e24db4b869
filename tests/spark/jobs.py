"""What the tests run inside a driver. Each function takes the session first."""

import contextlib
import json
import random
import re
import threading
import time
import zlib

from pyspark.sql import functions

import shufflecast_spark


def payload(size, seed=0):
    return random.Random(seed).randbytes(size)


def read_everywhere(spark, value):
    """The value's checksums as tasks saw it, with one task at once on every executor."""
    context = spark.sparkContext
    count = context._jsc.sc().getExecutorIds().size()
    together = context.parallelize(range(count), count).barrier()
    return set(together.mapPartitions(lambda _: [zlib.crc32(value.value)]).collect())


def broadcast_and_read(spark, size):
    """Whether every executor read the right value."""
    value = spark.sparkContext.broadcast(payload(size))
    right = read_everywhere(spark, value) == {zlib.crc32(payload(size))}
    value.destroy(blocking=True)
    return right


def read_around_unpersist(spark, size):
    value = spark.sparkContext.broadcast(payload(size))
    first = read_everywhere(spark, value)
    value.unpersist(blocking=True)
    return first == read_everywhere(spark, value) == {zlib.crc32(payload(size))}


def read_after_destroy(spark, size):
    value = spark.sparkContext.broadcast(payload(size))
    read_everywhere(spark, value)
    value.destroy(blocking=True)
    read_everywhere(spark, value)


def broadcast_and_keep(spark, size):
    spark.kept = spark.sparkContext.broadcast(payload(size))
    return read_kept(spark, size)


def read_kept(spark, size):
    return read_everywhere(spark, spark.kept) == {zlib.crc32(payload(size))}


def stored_bytes(spark):
    """The storage memory in use on the executor, or driver, that uses most."""
    memory = spark.sparkContext._jsc.sc().getExecutorMemoryStatus().values().mkString(" ")
    return max(int(most) - int(free) for most, free in re.findall(r"(\d+),(\d+)", memory))


def iterate(spark, rounds, size):
    """Make a broadcast each round: some read, some only delivered, some destroyed in flight."""
    data = payload(size)
    for number in range(rounds):
        before = shufflecast_spark.stats(spark)
        value = spark.sparkContext.broadcast(data)
        if number % 20 == 0:
            assert read_everywhere(spark, value) == {zlib.crc32(data)}
        elif number % 4 == 1:
            time.sleep(number % 16 / 500)
        else:
            wait_for_delivery(spark, before.delivered_bytes + size * before.executors)
        value.destroy()


def wait_for(spark, condition):
    """Wait until the counters meet `condition`."""
    for _ in range(6000):
        if condition(shufflecast_spark.stats(spark)):
            return
        time.sleep(0.01)
    raise TimeoutError(f"waited in vain, with {shufflecast_spark.stats(spark)}")


def wait_for_delivery(spark, total):
    wait_for(spark, lambda now: now.delivered_bytes >= total)


def wait_for_reason(spark, words):
    wait_for(spark, lambda now: any(words in reason for reason in now.reasons))


@contextlib.contextmanager
def sql_settings(spark, **settings):
    names = {f"spark.sql.{key.replace('_', '.')}": value for key, value in settings.items()}
    for name, value in names.items():
        spark.conf.set(name, value)
    try:
        yield
    finally:
        for name in names:
            spark.conf.unset(name)


def names(spark, rows):
    """A table whose second column does not compress."""
    digest = functions.unhex(functions.sha2(functions.col("id").cast("string"), 512))
    return spark.range(0, rows, 1, 3).select("id", digest.alias("name"))


def checksum(table):
    return table.agg(functions.sum(functions.crc32("name")))


def adaptive_join(spark, rows):
    """A join that only the sizes seen at run time turn into a broadcast join."""
    with sql_settings(
        spark, autoBroadcastJoinThreshold="-1", adaptive_autoBroadcastJoinThreshold="64m"
    ):
        facts = spark.range(0, 3 * rows, 1, 3).select((functions.col("id") % rows).alias("id"))
        query = checksum(facts.join(names(spark, rows), "id", "left"))
        [[total]] = query.collect()
        return total, query._jdf.queryExecution().executedPlan().toString()


def large_join(spark, rows):
    return spark.range(0, rows, 1, 3).join(functions.broadcast(names(spark, rows)), "id")


def start_query(spark, rows):
    def run():
        try:
            spark.outcome = checksum(large_join(spark, rows)).collect()
        except Exception as error:
            spark.outcome = str(error)

    spark.query_thread = threading.Thread(target=run)
    spark.query_thread.start()


def cancel_query(spark):
    for _ in range(300):
        spark.sparkContext.cancelAllJobs()
        spark.query_thread.join(0.1)
        if not spark.query_thread.is_alive():
            return spark.outcome
    raise TimeoutError("the cancelled query did not end")


def time_out_a_join(spark, rows, seconds):
    """Join a large table, which is soon on its way, and one that is never ready."""
    sleep = functions.expr("reflect('java.lang.Thread', 'sleep', 60000L)")
    late = spark.range(0, 1, 1, 1).select("id", sleep.alias("nothing"))
    with sql_settings(spark, adaptive_enabled="false", broadcastTimeout=str(seconds)):
        try:
            large_join(spark, rows).join(functions.broadcast(late), "id").collect()
        finally:
            spark.sparkContext.cancelAllJobs()


def _private(owner, name):
    field = owner.getClass().getDeclaredField(name)
    field.setAccessible(True)
    return field.get(owner)


def secret_and_settings(spark):
    """The embedded controller's token, and all that Spark's environment page is made from."""
    jvm = spark.sparkContext._jvm
    loader = jvm.Thread.currentThread().getContextClassLoader()
    current = loader.loadClass("shufflecast.spark.Driver").getDeclaredField("current")
    current.setAccessible(True)
    invitation = json.loads(_private(_private(current.get(None), "sender"), "invitation"))
    shown = [spark.sparkContext.getConf().getAll(), jvm.System.getProperties().toString()]
    return invitation, str(shown)
