package shufflecast.spark;

import org.apache.spark.SparkEnv;
import org.apache.spark.internal.plugin.PluginEndpoint;
import org.apache.spark.internal.plugin.PluginMessage;
import org.apache.spark.rpc.RpcEndpointRef;
import org.apache.spark.rpc.RpcEnv;
import org.apache.spark.util.RpcUtils;
import scala.collection.immutable.Map.Map1;
import scala.reflect.ClassTag$;

/**
 * An executor's line to {@link Driver#receive}, over Spark's RPC. It has an endpoint of its own,
 * because Spark's serves only the plugins that the driver's settings named.
 */
final class Line {
  private static final String NAME = "shufflecast";

  private final SparkEnv env = SparkEnv.get();
  private final RpcEndpointRef endpoint = RpcUtils.makeDriverRef(NAME, env.conf(), env.rpcEnv());

  static void answerWith(Driver driver) {
    RpcEnv rpc = SparkEnv.get().rpcEnv();
    rpc.setupEndpoint(NAME, new PluginEndpoint(new Map1(NAME, driver), rpc));
  }

  String[] ask(String verb, Object... arguments) throws Exception {
    String[] words = new String[2 + arguments.length];
    words[0] = verb;
    words[1] = env.executorId();
    for (int i = 0; i < arguments.length; i++) {
      words[2 + i] = String.valueOf(arguments[i]);
    }
    PluginMessage message = new PluginMessage(NAME, words);
    return (String[]) endpoint.askSync(message, ClassTag$.MODULE$.apply(Object.class));
  }

  /** For news whose loss must not fail a task. It is sent even from an interrupted thread. */
  void report(String verb, Object... arguments) {
    boolean interrupted = Thread.interrupted();
    try {
      ask(verb, arguments);
    } catch (InterruptedException error) {
      interrupted = true;
    } catch (Exception error) {
      Ledger.LOG.debug("The driver did not hear '" + verb + "'", error);
    }
    if (interrupted) {
      Thread.currentThread().interrupt();
    }
  }
}
