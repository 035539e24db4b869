"""Jobs for spark-submit that never ask for the plugin, and have jars and plugins of their own."""

import runpy
import sys

from pyspark.sql import SparkSession

from shufflecast_spark import stats
from tests.spark import jobs


def own_mark(spark):
    return spark.sql("SELECT java_method('Own', 'mark')").first()[0]


def sets_its_jars_in_code(own_jar, example):
    spark = SparkSession.builder.config("spark.jars", own_jar).getOrCreate()
    assert own_mark(spark) == "none"
    runpy.run_path(example)


def sets_its_plugins_in_code():
    """Spark 4 has the Connect server, as a plugin."""
    import pyspark

    has_connect = not pyspark.__version__.startswith("3.")
    plugins = "Own" + ",org.apache.spark.sql.connect.SparkConnectPlugin" * has_connect
    spark = SparkSession.builder.config("spark.plugins", plugins).getOrCreate()
    assert own_mark(spark) == "loaded"
    assert spark.sparkContext._jvm.System.getProperty("own.driver") == "loaded"
    asker = spark
    if has_connect:
        from pyspark.sql.connect.session import SparkSession as RemoteSession

        asker = RemoteSession("sc://127.0.0.1:15002")
    join = "SELECT /*+ BROADCAST(b) */ count(name) FROM range(40000) JOIN ({}) b USING (id)"
    names = "SELECT id, unhex(sha2(string(id), 512)) AS name FROM range(40000)"
    assert asker.sql(join.format(names)).collect()[0][0] == 40000
    jobs.wait_for(spark, lambda now: now.multicast_bytes >= 40000 * 64)
    assert stats(asker) == stats(spark)
    assert stats(asker).fallback_bytes == 0
    on_executor = "SELECT java_method('shufflecast.spark.ShufflecastPlugin', 'stats')"
    assert f'"multicast_bytes":{stats(spark).multicast_bytes}' in asker.sql(on_executor).first()[0]
    spark.stop()


if __name__ == "__main__":
    globals()[sys.argv[1]](*sys.argv[2:])
