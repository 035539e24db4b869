package shufflecast.spark;

import com.fasterxml.jackson.databind.ObjectMapper;
import java.io.IOException;
import org.apache.spark.SparkConf;
import org.apache.spark.SparkContext;
import org.apache.spark.SparkEnv;
import org.apache.spark.api.plugin.DriverPlugin;
import org.apache.spark.scheduler.SparkListener;
import org.apache.spark.scheduler.SparkListenerEvent;
import org.apache.spark.scheduler.SparkListenerExecutorRemoved;

/** The driver's half: it installs the factory, starts the sender and answers the executors. */
final class Driver implements DriverPlugin {
  private static volatile Driver current;

  private final SparkEnv env = SparkEnv.get();
  private final Ledger ledger = new Ledger();
  private volatile Schedule schedule = new Schedule(0L);
  private volatile Sender sender;

  /** Starts the plugin in a context that is being made, unless it has started there already. */
  static void start(SparkContext context) {
    Driver previous = current;
    if (previous != null && previous.env == context.env()) {
      return;
    }
    if (previous != null && previous.sender != null) {
      previous.sender.close(); // It may still hold the ports.
    }
    Driver driver = new Driver();
    String refusal;
    try {
      refusal = driver.install(context);
    } catch (Throwable error) {
      refusal = "the plugin could not start: " + error;
    }
    if (refusal != null) {
      driver.schedule.close(refusal);
      driver.ledger.explain(refusal);
    }
    current = driver;
  }

  /** The running application's counters as JSON, or null. */
  static String currentStats() throws IOException {
    Driver driver = current;
    return driver == null || driver.env.isStopped() ? null : driver.stats();
  }

  /** Returns why nothing will be multicast, or null. */
  private String install(SparkContext context) throws Exception {
    SparkConf conf = context.conf();
    Shipment.withhold(conf);
    String refusal = Options.refusal(context.version(), conf);
    if (refusal != null) {
      return refusal;
    }
    Options options = new Options(conf);
    Internals spark = new Internals();
    schedule = new Schedule(options.timeoutMillis / 3);
    sender = new Sender(conf, options, spark, schedule, ledger);
    Line.answerWith(this);
    if (!Shipment.send(context)) {
      return "an executor started before the plugin did";
    }
    spark.setFactory(new Factory(context, options, spark, schedule, ledger));
    context.addSparkListener(new Listener(schedule));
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
   * stats                       {the counters as JSON}
   * </pre>
   *
   * The invitation travels this way because Spark shows its configuration in the UI and the logs.
   */
  @Override
  public Object receive(Object message) throws IOException {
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
    } else if (verb.equals("stats")) {
      return new String[] {stats()};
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
    if (schedule.isClosed()) {
      return new String[] {"torrent", schedule.refusal()};
    }
    schedule.executorStarting(executor);
    String invitation = sender.invitation();
    return invitation == null ? new String[] {"wait"} : new String[] {"join", invitation};
  }

  private String stats() throws IOException {
    ledger.set("executors", schedule.memberCount());
    return new ObjectMapper().writeValueAsString(ledger.snapshot());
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
