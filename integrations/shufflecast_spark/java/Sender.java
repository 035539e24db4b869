package shufflecast.spark;

import java.io.IOException;
import java.nio.ByteBuffer;
import org.apache.spark.SparkConf;

/** The driver's thread that hands the schedule's batches to the helper, one at a time. */
final class Sender extends Thread {
  private static final long TICK_MILLIS = 100;

  private final Options options;
  private final Internals spark;
  private final Schedule schedule;
  private final Ledger ledger;
  private final String addresses;

  private volatile Helper helper;
  private volatile String invitation;
  private volatile boolean closed;

  Sender(SparkConf conf, Options options, Internals spark, Schedule schedule, Ledger ledger) {
    super("shufflecast-sender");
    setDaemon(true);
    this.options = options;
    this.spark = spark;
    this.schedule = schedule;
    this.ledger = ledger;
    String host = conf.get("spark.driver.host");
    String port = conf.get(Options.PREFIX + "port", "0");
    this.addresses = conf.get("spark.driver.bindAddress", host) + "\t" + host + "\t" + port;
  }

  /** What an executor needs to join, the token included. Null until the group exists. */
  String invitation() {
    return invitation;
  }

  void close() {
    closed = true;
    schedule.close("the application is stopping");
    Helper running = helper;
    if (running != null) {
      running.close();
    }
  }

  @Override
  public void run() {
    try {
      helper = Helper.start(options);
      invitation = closed ? null : helper.join(options, "driver", addresses);
      while (!closed && !spark.isStopped()) {
        Batch batch = schedule.next(options.batchBytes, TICK_MILLIS);
        if (batch != null) {
          send(batch);
        } else {
          helper.poll(0L); // Throws if it has died.
        }
      }
    } catch (Throwable error) {
      if (!closed) {
        String reason = "the driver's helper failed: " + Ledger.describe(error);
        schedule.close(reason);
        ledger.explain(reason);
      }
    } finally {
      close();
    }
  }

  private void send(Batch batch) throws IOException, InterruptedException {
    ByteBuffer message = helper.memory();
    if (!batch.write(spark, message)) {
      schedule.remove(batch.transfer.id);
      return;
    }
    helper.tell("send\t" + message.position());
    boolean cancelled = false;
    while (!spark.isStopped()) {
      String[] event = helper.poll(TICK_MILLIS);
      if (event == null) {
        if (!cancelled && !schedule.isDue(batch)) {
          helper.tell("cancel");
          cancelled = true;
        }
      } else if (event[0].equals("count")) {
        ledger.set(event[1], Long.parseLong(event[2]));
      } else {
        finish(batch, event);
        return;
      }
    }
  }

  private void finish(Batch batch, String[] outcome) {
    if (outcome[0].equals("missed")) {
      ledger.explain(outcome[1]);
    }
    if (!outcome[0].equals("cancelled")) {
      schedule.sent(batch, outcome[0].equals("sent"));
    }
  }
}
