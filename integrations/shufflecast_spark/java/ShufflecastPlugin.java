package shufflecast.spark;

import java.util.Collections;
import java.util.Map;
import org.apache.spark.SparkContext;
import org.apache.spark.api.plugin.DriverPlugin;
import org.apache.spark.api.plugin.ExecutorPlugin;
import org.apache.spark.api.plugin.PluginContext;
import org.apache.spark.api.plugin.SparkPlugin;

/**
 * What executors load. A driver starts through it too, or else through {@link Loader}.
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
    return new DriverPlugin() {
      @Override
      public Map<String, String> init(SparkContext context, PluginContext plugin) {
        Driver.start(context);
        return Collections.emptyMap();
      }
    };
  }

  @Override
  public ExecutorPlugin executorPlugin() {
    return new Receiver();
  }

  /** The running application's counters as JSON, or null if it does not use the plugin. */
  public static String stats() throws Exception {
    // SQL's java_method may call this on an executor.
    return Receiver.isRunning() ? new Line().ask("stats")[0] : Driver.currentStats();
  }
}
