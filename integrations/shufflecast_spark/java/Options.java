package shufflecast.spark;

import java.util.HashMap;
import java.util.Locale;
import java.util.Map;
import org.apache.spark.SparkConf;

/** The plugin's settings, and the applications that it keeps out of. */
public final class Options {
  static final String PREFIX = "spark.shufflecast.";
  static final String TRANSPORT = PREFIX + "transport";

  private static final int BATCH_BYTES = 16 << 20;
  private static final long MAX_PIECE_BYTES = 256 << 20;
  private static final String[] SDK_SETTINGS = {
    "controller", "interface", "rate", "ca_file", "congestion", "fec", "socket_buffer", "encrypt",
    "ports", "mtu", "ttl"
  };
  private static final String[] ENCRYPTION_SWITCHES = {
    "spark.network.crypto.enabled",
    "spark.authenticate.enableSaslEncryption",
    "spark.ssl.rpc.enabled",
    "spark.io.encryption.enabled"
  };

  final long thresholdBytes;
  final long timeoutMillis;
  final long helperTimeoutMillis;
  final int batchBytes;
  final boolean sparkEncrypts;
  final String transport;
  final String[] pythons;
  final Map<String, String> helperEnvironment = new HashMap<String, String>();

  Options(SparkConf conf) {
    thresholdBytes = conf.getSizeAsBytes(PREFIX + "threshold", "256k");
    timeoutMillis = conf.getTimeAsSeconds(PREFIX + "timeout", "10s") * 1000;
    if (timeoutMillis <= 0) {
      throw new IllegalArgumentException(PREFIX + "timeout must be at least 1s");
    }
    // The helper gives a silent member half of this, and the SDK takes from 1 s to 10^7 s.
    helperTimeoutMillis = Math.max(2000L, Math.min(timeoutMillis, 20000000000L));
    batchBytes = (int) Math.max((long) BATCH_BYTES, Math.min(pieceBytes(conf), MAX_PIECE_BYTES));
    transport = conf.get(TRANSPORT, "multicast");
    pythons = conf.get(PREFIX + "python", "python3").split(",");
    for (String name : SDK_SETTINGS) {
      if (conf.contains(PREFIX + name)) {
        String variable = "SHUFFLECAST_" + name.toUpperCase(Locale.ROOT);
        helperEnvironment.put(variable, conf.get(PREFIX + name));
      }
    }
    sparkEncrypts = encrypts(conf);
    if (sparkEncrypts) {
      helperEnvironment.put("SHUFFLECAST_ENCRYPT", "1");
      // A site's controller stores the group's key, and gives it to all who have its token.
      helperEnvironment.put("SHUFFLECAST_CONTROLLER", "");
    }
  }

  /** Why the plugin must leave this application as it is, or null. */
  public static String refusal(String version, SparkConf conf) {
    if (!conf.getBoolean(PREFIX + "enabled", true)) {
      return PREFIX + "enabled is false";
    }
    if (!version.startsWith("3.5.") && !version.startsWith("4.")) {
      return "Spark " + version + " is unknown to the plugin, which supports 3.5 and 4";
    }
    String program = conf.get("spark.plugins", "") + System.getProperty("sun.java.command");
    if (version.startsWith("3.") && program.contains("org.apache.spark.sql.connect.")) {
      return "the sessions of a Spark 3.5 Connect server cannot load the plugin";
    }
    if (pieceBytes(conf) > MAX_PIECE_BYTES) {
      return "spark.broadcast.blockSize is over 256m";
    }
    if (conf.get("spark.master", "").matches("local(\\[.*)?")) {
      return "a local master has no executors to send to";
    }
    return null;
  }

  /** Whether Spark encrypts any of the ways by which a broadcast travels or rests. */
  public static boolean encrypts(SparkConf conf) {
    for (String name : ENCRYPTION_SWITCHES) {
      if (conf.getBoolean(name, false)) {
        return true;
      }
    }
    return false;
  }

  private static long pieceBytes(SparkConf conf) {
    return conf.getSizeAsKb("spark.broadcast.blockSize", "4m") * 1024;
  }
}
