"""Sends Spark's large broadcasts by multicast: `sc.broadcast`, broadcast joins and MLlib's own.

spark = shufflecast_spark.enable(SparkSession.builder.master(url)).getOrCreate()
shufflecast_spark.stats(spark).multicast_bytes
"""

from shufflecast_spark.session import Stats, enable, stats

__all__ = ["Stats", "enable", "stats"]
