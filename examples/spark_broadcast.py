"""Broadcast 64 MiB to every executor, and show how it travelled.

python examples/spark_broadcast.py spark://head:7077
"""

import os
import sys

from pyspark.sql import SparkSession

import shufflecast_spark

# Without an argument, Spark starts two executors on this machine.
master = sys.argv[1] if len(sys.argv) > 1 else "local-cluster[2,1,1024]"
spark = shufflecast_spark.enable(SparkSession.builder.master(master)).getOrCreate()

weights = spark.sparkContext.broadcast(os.urandom(64 << 20))
sizes = spark.sparkContext.parallelize(range(8), 8).map(lambda _: len(weights.value)).collect()

stats = shufflecast_spark.stats(spark)
print(f"{len(sizes)} tasks read {sizes[0]} bytes each")
print(f"by multicast: {stats.multicast_bytes} bytes; by torrent: {stats.fallback_bytes} bytes")
spark.stop()
