import java.util.Arrays;
import org.apache.spark.api.java.JavaSparkContext;
import org.apache.spark.api.java.function.Function;
import org.apache.spark.api.plugin.DriverPlugin;
import org.apache.spark.api.plugin.ExecutorPlugin;
import org.apache.spark.api.plugin.SparkPlugin;
import org.apache.spark.broadcast.Broadcast;

/** A user's jar: a plugin that leaves a mark in each JVM, and a job for cluster mode. */
public class Own implements SparkPlugin, Function {
  private Broadcast value;

  public DriverPlugin driverPlugin() {
    System.setProperty("own.driver", "loaded");
    return null;
  }

  public ExecutorPlugin executorPlugin() {
    System.setProperty("own.executor", "loaded");
    return null;
  }

  public static String mark() {
    return System.getProperty("own.executor", "none");
  }

  public Object call(Object index) {
    return ((String[]) value.value())[((Integer) index).intValue()];
  }

  public static void main(String[] arguments) {
    JavaSparkContext context = new JavaSparkContext();
    Own job = new Own();
    job.value = context.broadcast(new String[] {"zero", "one"});
    System.out.println(context.parallelize(Arrays.asList(new Object[] {1, 0})).map(job).collect());
    context.stop();
  }
}
