package shufflecast.spark;

import com.fasterxml.jackson.databind.ObjectMapper;
import java.io.IOException;
import java.util.Collections;
import java.util.Map;
import org.apache.spark.SparkContext;
import org.apache.spark.api.plugin.DriverPlugin;
import org.apache.spark.api.plugin.PluginContext;
import org.apache.spark.scheduler.SparkListener;
import org.apache.spark.scheduler.SparkListenerEvent;
import org.apache.spark.scheduler.SparkListenerExecutorRemoved;

/** The driver's half: it installs the factory, starts the sender and answers the executors. */
final class Driver implements DriverPlugin {
  static volatile Driver current;

  private final Ledger ledger = new Ledger();
  private Schedule schedule = new Schedule(0L);
  private Sender sender;

  @Override
  public Map<String, String> init(SparkContext context, PluginContext plugin) {
    String refusal;
    try {
      refusal = install(context, plugin);
    } catch (Throwable error) {
      refusal = "the plugin could not start: " + error;
    }
    if (refusal != null) {
      schedule.close(refusal);
      ledger.explain(refusal);
    }
    current = this;
    return Collections.emptyMap();
  }

  /** Returns why nothing will be multicast, or null. */
  private String install(SparkContext context, PluginContext plugin) throws Exception {
    String refusal = Options.refuseVersion(context.version());
    if (refusal != null) {
      return refusal;
    }
    Options options = new Options(plugin.conf());
    Internals spark = new Internals();
    schedule = new Schedule(options.timeoutMillis / 3);
    spark.setFactory(new Factory(context, options, spark, schedule, ledger));
    refusal = Options.refuseMulticast(plugin.conf());
    if (refusal != null) {
      return refusal;
    }
    context.addSparkListener(new Listener(schedule));
    sender = new Sender(plugin.conf(), options, spark, schedule, ledger);
    sender.start();
    Ledger.LOG.info(
        "Broadcasts under " + options.thresholdBytes + " bytes go by torrent, being too small to"
            + " gain, and the others by multicast");
    return null;
  }

  /**
   * Answers an executor's {verb, executor id, arguments...}.
   *
   * <pre>
   * hello                       {"join", invitation}, {"wait"} or {"torrent", reason}
   * joined                      {number of the latest batch}
   * left REASON
   * want ID                     {"wait"}, {"sent", its last batch} or {"torrent", reason}
   * withdraw ID
   * stalled
   * stored ID BYTES             {"keep"} or {"drop"}
   * read NANOS FALLBACK REASON
   * </pre>
   *
   * The invitation travels this way because Spark shows its configuration in the UI and the logs.
   */
  @Override
  public Object receive(Object message) {
    String[] words = (String[]) message;
    String verb = words[0];
    String executor = words[1];
    if (verb.equals("hello")) {
      return welcome(executor);
    } else if (verb.equals("joined")) {
      return new String[] {Long.toString(schedule.executorJoined(executor))};
    } else if (verb.equals("left")) {
      schedule.executorLeft(executor);
      ledger.explain(words[2]);
    } else if (verb.equals("want")) {
      return schedule.want(executor, Long.parseLong(words[2]));
    } else if (verb.equals("withdraw")) {
      schedule.withdraw(executor, Long.parseLong(words[2]));
    } else if (verb.equals("stalled")) {
      schedule.stalled();
    } else if (verb.equals("stored")) {
      ledger.add("delivered_bytes", Long.parseLong(words[3]));
      return new String[] {schedule.keeps(Long.parseLong(words[2])) ? "keep" : "drop"};
    } else if (verb.equals("read")) {
      ledger.add("reads", 1);
      ledger.add("read_nanoseconds", Long.parseLong(words[2]));
      ledger.add("fallback_bytes", Long.parseLong(words[3]));
      if (!words[4].isEmpty()) {
        ledger.explain(words[4]);
      }
    }
    return new String[0];
  }

  private String[] welcome(String executor) {
    if (sender == null || !sender.isAlive()) {
      return new String[] {"torrent", schedule.refusal()};
    }
    schedule.executorStarting(executor);
    String invitation = sender.invitation();
    return invitation == null ? new String[] {"wait"} : new String[] {"join", invitation};
  }

  String stats() throws IOException {
    ledger.set("executors", schedule.memberCount());
    return new ObjectMapper().writeValueAsString(ledger.snapshot());
  }

  @Override
  public void shutdown() {
    current = null;
    schedule.close("the application is stopping");
    if (sender != null) {
      sender.close();
    }
  }

  private static final class Listener extends SparkListener {
    private final Schedule schedule;

    Listener(Schedule schedule) {
      this.schedule = schedule;
    }

    @Override
    public void onExecutorRemoved(SparkListenerExecutorRemoved event) {
      schedule.executorLeft(event.executorId());
    }

    /** Goes by name, so that the plugin also loads where Spark SQL is absent. */
    @Override
    public void onOtherEvent(SparkListenerEvent event) {
      if (event.getClass().getName().endsWith(".SparkListenerSQLExecutionEnd")) {
        try {
          schedule.queryEnded(event.getClass().getMethod("executionId").invoke(event).toString());
        } catch (ReflectiveOperationException error) {
          Ledger.LOG.debug("An SQL execution ended without an id", error);
        }
      }
    }
  }
}
