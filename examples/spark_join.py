"""A broadcast join that knows nothing of Shufflecast. The options alone make it use multicast:

spark-submit $(shufflecast-spark) --master spark://head:7077 examples/spark_join.py
"""

from pyspark.sql import SparkSession, functions

spark = SparkSession.builder.appName("spark_join").getOrCreate()

customers = spark.range(200_000).selectExpr("id AS customer", "sha2(string(id), 256) AS name")
orders = spark.range(600_000).selectExpr("id % 200000 AS customer")
named = orders.join(functions.broadcast(customers), "customer")
[[count, first]] = named.agg(functions.count("name"), functions.min("name")).collect()
print(f"{count} orders; the first name is {first}")
spark.stop()
