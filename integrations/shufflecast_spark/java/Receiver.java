package shufflecast.spark;

import java.util.ArrayList;
import java.util.List;
import java.util.Map;
import java.util.concurrent.CountDownLatch;
import java.util.concurrent.TimeUnit;
import org.apache.spark.SparkEnv;
import org.apache.spark.api.plugin.ExecutorPlugin;
import org.apache.spark.api.plugin.PluginContext;

/** The executor's half: it keeps a helper running and stores the pieces that arrive. */
final class Receiver implements ExecutorPlugin, Runnable {
  private static final long FIRST_RETRY_MILLIS = 30000;
  private static final long LONGEST_RETRY_MILLIS = 3600000;

  /** Null on the driver, and on an executor where the plugin could not start. */
  private static volatile Reader reader;

  private static final Ledger ABSENCE = new Ledger();

  private final CountDownLatch settled = new CountDownLatch(1);
  private final CountDownLatch closed = new CountDownLatch(1);
  private final Inbox inbox = new Inbox();
  private volatile Helper helper;
  private String name;
  private Line driver;
  private Options options;
  private Internals spark;

  static boolean isRunning() {
    return reader != null;
  }

  /** Gets the broadcast's pieces into this process's block manager, if the plugin can. */
  static void fetch(MulticastBroadcast broadcast) {
    if (reader != null) {
      reader.fetch(broadcast);
    } else if (!SparkEnv.get().executorId().equals("driver")) {
      // Some versions load a session's jars, this one included, a second time for its tasks.
      ABSENCE.explain("the plugin is not running in this task's class loader");
    }
  }

  @Override
  public void init(PluginContext plugin, Map<String, String> extraConf) {
    if (plugin.executorID().equals("driver")) {
      return;
    }
    try {
      name = "executor " + plugin.executorID();
      driver = new Line();
      options = new Options(plugin.conf());
      spark = new Internals();
      reader = new Reader(spark, driver, inbox, options.timeoutMillis);
      Thread thread = new Thread(this, "shufflecast-receiver");
      thread.setDaemon(true);
      thread.start();
      // Spark gives this executor no task until init returns, so its first task can use multicast.
      settled.await(options.timeoutMillis, TimeUnit.MILLISECONDS);
    } catch (Throwable error) {
      Ledger.LOG.warn("Broadcasting by torrent: the plugin could not start: " + error);
    }
  }

  @Override
  public void shutdown() {
    closed.countDown();
    closeHelper();
  }

  @Override
  public void run() {
    long pause = FIRST_RETRY_MILLIS;
    try {
      while (serve() && !closed.await(pause, TimeUnit.MILLISECONDS)) {
        pause = Math.min(2 * pause, LONGEST_RETRY_MILLIS);
      }
    } catch (InterruptedException error) {
      Ledger.LOG.debug("The receiver was interrupted", error);
    }
  }

  /** Runs one helper until it ends. Returns whether another is worth trying. */
  private boolean serve() {
    try {
      String[] answer = driver.ask("hello");
      while (answer[0].equals("wait") && !closed.await(100L, TimeUnit.MILLISECONDS)) {
        answer = driver.ask("hello");
      }
      if (!answer[0].equals("join")) {
        inbox.close(answer[answer.length - 1]);
        return false;
      }
      helper = Helper.start(options);
      helper.join(options, "executor", name + "\t" + answer[1]);
      inbox.open(Long.parseLong(driver.ask("joined")[0]));
      settled.countDown();
      receive();
    } catch (Throwable error) {
      String reason = "an executor's helper stopped: " + Ledger.describe(error);
      inbox.close(reason);
      if (closed.getCount() > 0) {
        Ledger.LOG.warn("Broadcasting by torrent: " + reason);
        driver.report("left", reason);
      }
    } finally {
      settled.countDown();
      closeHelper();
    }
    return true;
  }

  private void receive() throws Exception {
    while (closed.getCount() > 0) {
      String[] event = helper.poll(1000L);
      if (event == null) {
        continue;
      }
      inbox.progressed();
      if (event[0].equals("message")) {
        Arrival arrival = new Arrival(helper.memory());
        helper.tell("next");
        store(arrival);
        inbox.stored(arrival.sequence);
      }
    }
  }

  private void store(Arrival arrival) throws Exception {
    List<Integer> added = new ArrayList<Integer>();
    long bytes = 0;
    for (int i = 0; i < arrival.pieces.length; i++) {
      int index = arrival.firstPiece + i;
      if (!spark.hasPiece(arrival.id, index)) {
        spark.putPiece(arrival.id, index, arrival.pieces[i]);
        added.add(Integer.valueOf(index));
        bytes += arrival.pieces[i].length;
      }
    }
    // The driver forgets a broadcast before Spark removes its blocks. Asking after the store
    // therefore leaves no moment at which a piece could slip past both and stay for ever.
    if (driver.ask("stored", arrival.id, bytes)[0].equals("drop")) {
      for (Integer index : added) {
        spark.removePiece(arrival.id, index.intValue());
      }
    }
  }

  private void closeHelper() {
    Helper running = helper;
    if (running != null) {
      running.close();
    }
  }
}
