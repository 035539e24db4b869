package shufflecast.spark;

import org.apache.spark.api.plugin.PluginContext;

/** An executor's line to {@link Driver#receive}, over Spark's RPC. */
final class Line {
  private final PluginContext plugin;

  Line(PluginContext plugin) {
    this.plugin = plugin;
  }

  String[] ask(String verb, Object... arguments) throws Exception {
    String[] words = new String[2 + arguments.length];
    words[0] = verb;
    words[1] = plugin.executorID();
    for (int i = 0; i < arguments.length; i++) {
      words[2 + i] = String.valueOf(arguments[i]);
    }
    return (String[]) plugin.ask(words);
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
