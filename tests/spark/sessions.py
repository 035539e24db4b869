"""A program of checks that need a driver's JVM but no executor. test_setup.py runs it."""

import struct
import sys
import zlib

import pytest
from py4j.protocol import Py4JJavaError
from pyspark.sql import SparkSession

from shufflecast_spark import enable, stats
from tests.spark import jobs

NO_WORKERS = "local-cluster[0,1,1024]"


def check_own_plugins_and_jars_are_kept():
    """The jar is in spark-defaults.conf, and the plugin is named after enable()."""
    builder = enable(SparkSession.builder.master("local[1]")).config("spark.plugins", "Own")
    with builder.getOrCreate() as spark:
        context = spark.sparkContext
        assert context._jvm.System.getProperty("own.driver") == "loaded"
        assert "own.jar" in context._jsc.sc().listJars().mkString(" ")
        assert stats(spark).reasons == ("a local master has no executors to send to",)
        assert context.broadcast(jobs.payload(2 << 20)).value == jobs.payload(2 << 20)
        assert builder.getOrCreate() is spark
        check_refusals(context._jvm)
        check_each_kind_of_encryption_counts(context._jvm)
        check_the_message_format(context._jvm)
    assert stats(spark).reasons == ("the plugin is not running in this session",)


def check_refusals(jvm):
    def refusal(version, plugins=""):
        conf = jvm.org.apache.spark.SparkConf(False).set("spark.plugins", plugins)
        return jvm.shufflecast.spark.Options.refusal(version, conf)

    for version in ("3.4.4", "3.50.0", "5.0.0"):
        assert f"Spark {version} is unknown" in refusal(version)
    connect = "org.apache.spark.sql.connect.SparkConnectPlugin"
    assert "3.5 Connect" in refusal("3.5.1", plugins=connect)
    assert refusal("3.5.1") is refusal("4.0.0", plugins=connect) is None


def check_each_kind_of_encryption_counts(jvm):
    encrypts, conf = jvm.shufflecast.spark.Options.encrypts, jvm.org.apache.spark.SparkConf
    assert not encrypts(conf(False).set("spark.authenticate", "true"))
    for switch in (
        "network.crypto.enabled",
        "authenticate.enableSaslEncryption",
        "ssl.rpc.enabled",
        "io.encryption.enabled",
    ):
        assert encrypts(conf(False).set(f"spark.{switch}", "true"))


def check_the_message_format(jvm):
    def read(version, piece):
        header = struct.pack(">iqqiiiq", version, 1, 7, 0, 1, len(piece), zlib.adler32(b"piece"))
        return jvm.shufflecast.spark.Arrival(jvm.java.nio.ByteBuffer.wrap(header + piece))

    read(1, b"piece")
    with pytest.raises(Py4JJavaError, match="checksum"):
        read(1, b"pieca")
    with pytest.raises(Py4JJavaError, match="format 2, not 1"):
        read(2, b"piece")


def check_a_running_session_is_left_alone():
    with SparkSession.builder.master("local[1]").config("spark.plugins", "").getOrCreate() as spark:
        assert enable(SparkSession.builder).getOrCreate() is spark
        assert stats(spark).reasons == ("the plugin is not running in this session",)


def check_a_bad_setting_is_explained(name, value, words):
    builder = SparkSession.builder.master(NO_WORKERS).config(f"spark.shufflecast.{name}", value)
    with enable(builder).getOrCreate() as spark:
        jobs.wait_for_reason(spark, words)
        assert spark.sparkContext.broadcast("still works").value == "still works"


def check_the_last_release_is_given_no_key(old_python):
    builder = SparkSession.builder.master(NO_WORKERS).config("spark.io.encryption.enabled", "true")
    with enable(builder.config("spark.shufflecast.python", old_python)).getOrCreate() as spark:
        jobs.wait_for_reason(spark, "too old to keep the group's key secret")


if __name__ == "__main__":
    check_own_plugins_and_jars_are_kept()
    check_a_running_session_is_left_alone()
    check_a_bad_setting_is_explained("python", "/no/python", "/no/python")
    check_a_bad_setting_is_explained("threshold", "much", "spark.shufflecast.threshold")
    check_a_bad_setting_is_explained("enabled", "false", "enabled is false")
    check_a_bad_setting_is_explained("rate", "fast", "fast")
    check_the_last_release_is_given_no_key(sys.argv[1])
