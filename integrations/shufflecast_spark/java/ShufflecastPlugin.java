package shufflecast.spark;

import org.apache.spark.api.plugin.DriverPlugin;
import org.apache.spark.api.plugin.ExecutorPlugin;
import org.apache.spark.api.plugin.SparkPlugin;

/**
 * The class to name in {@code spark.plugins}.
 *
 * <p>Spark cuts every broadcast into pieces, and an executor fetches by torrent those that its
 * block manager lacks. This plugin gets them there first:
 *
 * <pre>
 * Factory, Schedule, Sender, helper == multicast ==> helper, Receiver, block manager, Reader
 * </pre>
 *
 * Spark's own code then reads the value, so whatever fails on the way costs time and nothing else.
 *
 * <p>The sources are compiled by Janino, which Spark ships. It has no lambdas and ignores type
 * arguments, hence the casts. It makes private methods static, so never declare one synchronized.
 */
public final class ShufflecastPlugin implements SparkPlugin {
  @Override
  public DriverPlugin driverPlugin() {
    return new Driver();
  }

  @Override
  public ExecutorPlugin executorPlugin() {
    return new Receiver();
  }

  /** The running application's counters as JSON, or null if it does not use the plugin. */
  public static String stats() throws Exception {
    Driver driver = Driver.current;
    return driver == null ? null : driver.stats();
  }
}
