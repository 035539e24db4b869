package shufflecast.spark;

import java.io.File;
import java.lang.reflect.Method;
import java.nio.file.Files;
import java.util.ArrayList;
import java.util.List;
import org.apache.spark.SparkConf;
import org.apache.spark.SparkContext;
import org.apache.spark.rpc.RpcEndpointRef;
import org.apache.spark.scheduler.cluster.CoarseGrainedClusterMessages.IsExecutorAlive;
import org.apache.spark.scheduler.cluster.CoarseGrainedClusterMessages.RetrieveSparkAppConfig;
import org.apache.spark.scheduler.cluster.CoarseGrainedClusterMessages.SparkAppConfig;
import org.apache.spark.scheduler.cluster.CoarseGrainedSchedulerBackend;
import scala.Tuple2;
import scala.reflect.ClassTag$;

/**
 * Gets the plugin from the driver to the executors. An executor that is told of a plugin and lacks
 * its jar dies, so the driver names it only once it serves the jar itself. By then the job's
 * settings are final.
 */
final class Shipment {
  private static final String PLUGINS = "spark.plugins";
  private static final String PLUGIN = ShufflecastPlugin.class.getName();

  private Shipment() {}

  /** Leaves executors with the job's own plugins alone. */
  static void withhold(SparkConf conf) {
    List<String> others = new ArrayList<String>();
    for (String name : conf.get(PLUGINS, "").split(",")) {
      if (!name.trim().equals(PLUGIN)) {
        others.add(name);
      }
    }
    if (conf.contains(PLUGINS)) {
      conf.set(PLUGINS, String.join(",", others));
    }
  }

  /** Returns whether executors will run the plugin. */
  static boolean send(SparkContext context) throws Exception {
    serveJar(context);
    // The scheduler gives all executors the settings as they were when the first one asked. If it
    // is running already, one may be asking now, and must not get the name without the jar.
    RpcEndpointRef scheduler = scheduler(context);
    if (scheduler != null) {
      ask(scheduler, new IsExecutorAlive(""));
    }
    String others = context.conf().get(PLUGINS, "");
    String all = others.isEmpty() ? PLUGIN : others + "," + PLUGIN;
    context.conf().set(PLUGINS, all);
    if (scheduler == null) {
      return true;
    }
    SparkAppConfig given = (SparkAppConfig) ask(scheduler, new RetrieveSparkAppConfig(0));
    return given.sparkProperties().contains(new Tuple2(PLUGINS, all));
  }

  /** Does what Spark does for spark.jars, with a copy that outlives an upgrade or an uninstall. */
  private static void serveJar(SparkContext context) throws Exception {
    File jar = new File(Shipment.class.getProtectionDomain().getCodeSource().getLocation().toURI());
    File copy = new File((String) context.env().driverTmpDir().get(), "shufflecast-spark-copy.jar");
    Files.copy(jar.toPath(), copy.toPath(), new java.nio.file.CopyOption[0]);
    Method addJar =
        SparkContext.class.getDeclaredMethod("addJar", new Class[] {String.class, Boolean.TYPE});
    addJar.setAccessible(true);
    addJar.invoke(context, new Object[] {copy.toURI().toString(), Boolean.TRUE});
    String urls = context.listJars().mkString(",");
    if (!urls.contains(copy.getName())) {
      throw new IllegalStateException("Spark does not serve " + copy);
    }
    context.conf().set("spark.app.initial.jar.urls", urls);
  }

  private static RpcEndpointRef scheduler(SparkContext context) {
    Object backend = context.schedulerBackend();
    return backend == null ? null : ((CoarseGrainedSchedulerBackend) backend).driverEndpoint();
  }

  private static Object ask(RpcEndpointRef endpoint, Object message) {
    return endpoint.askSync(message, ClassTag$.MODULE$.apply(Object.class));
  }
}
