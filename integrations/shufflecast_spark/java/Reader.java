package shufflecast.spark;

import java.lang.reflect.InvocationTargetException;
import java.util.HashSet;
import java.util.Set;
import org.apache.spark.TaskContext;

/** Gets a broadcast's pieces onto this executor, on the thread of the task that needs them. */
final class Reader {
  private static final long TICK_MILLIS = 100;
  private static final long ASK_MILLIS = 500;

  private final Internals spark;
  private final Line driver;
  private final Inbox inbox;
  private final long timeoutMillis;

  /** The broadcasts that a task is fetching. Other tasks wait for that one. */
  private final Set<Long> busy = new HashSet<Long>();

  Reader(Internals spark, Line driver, Inbox inbox, long timeoutMillis) {
    this.spark = spark;
    this.driver = driver;
    this.inbox = inbox;
    this.timeoutMillis = timeoutMillis;
  }

  /** Throws only if the task was killed. After any other trouble, Spark's own read takes over. */
  void fetch(MulticastBroadcast broadcast) {
    Long id = Long.valueOf(broadcast.id());
    try {
      claim(id);
      try {
        if (!spark.hasValue(broadcast.id())) {
          fetchAndReport(broadcast);
        }
      } finally {
        release(id);
      }
    } catch (InterruptedException error) {
      Thread.currentThread().interrupt();
    } catch (InvocationTargetException error) {
      // Torrent itself failed, as it does on a destroyed broadcast. Spark will say why.
      if (error.getCause() instanceof InterruptedException) {
        Thread.currentThread().interrupt();
      }
    } catch (Throwable error) {
      stopIfKilled();
      driver.report("read", 0, missingBytes(broadcast), "a read failed in the plugin: " + error);
    }
    stopIfKilled();
  }

  private void fetchAndReport(MulticastBroadcast broadcast) throws Exception {
    long began = System.nanoTime();
    String reason = "";
    if (broadcast.transport.equals("multicast")) {
      reason = awaitMulticast(broadcast);
    } else if (broadcast.transport.equals("unicast")) {
      fetchFromDriver(broadcast);
    }
    long missing = missingBytes(broadcast);
    if (missing > 0) {
      spark.fetchByTorrent(broadcast);
    }
    driver.report("read", System.nanoTime() - began, missing, missing > 0 ? reason : "");
  }

  /** Returns why some pieces will not come, or "" once all are here. */
  private String awaitMulticast(MulticastBroadcast broadcast) throws Exception {
    long began = Clock.millis();
    long nextAsk = began;
    long finalBatch = Long.MAX_VALUE;
    boolean asked = false;
    try {
      while (true) {
        long batch = inbox.lastBatch(); // Read first: a batch counts only once it is stored.
        String closedBecause = inbox.closedBecause();
        if (missingBytes(broadcast) == 0) {
          return "";
        } else if (closedBecause != null) {
          return closedBecause;
        } else if (batch >= finalBatch) {
          return "an executor joined after a broadcast had been sent, or missed a part of it";
        } else if (Clock.millis() - Math.max(began, inbox.lastProgress()) > timeoutMillis) {
          driver.ask("stalled");
          return "nothing arrived for " + timeoutMillis / 1000 + " s";
        }
        stopIfKilled();
        if (Clock.millis() < nextAsk) {
          inbox.awaitBatchAfter(batch, TICK_MILLIS);
          continue;
        }
        asked = true;
        String[] answer = driver.ask("want", broadcast.id());
        if (answer[0].equals("torrent")) {
          return answer[1];
        }
        finalBatch = answer[0].equals("sent") ? Long.parseLong(answer[1]) : Long.MAX_VALUE;
        nextAsk = Clock.millis() + ASK_MILLIS;
      }
    } finally {
      if (asked) {
        driver.report("withdraw", broadcast.id());
      }
    }
  }

  /** What Spark's former HTTP broadcast did, kept as a yardstick. */
  private void fetchFromDriver(MulticastBroadcast broadcast) throws Exception {
    for (int index = 0; index < broadcast.sizes.length; index++) {
      stopIfKilled();
      if (!spark.hasPiece(broadcast.id(), index)) {
        byte[] piece = spark.fetchPiece(broadcast.origin, broadcast.id(), index);
        spark.putPiece(broadcast.id(), index, piece);
      }
    }
  }

  private long missingBytes(MulticastBroadcast broadcast) {
    long missing = 0;
    for (int index = 0; index < broadcast.sizes.length; index++) {
      if (!spark.hasPiece(broadcast.id(), index)) {
        missing += broadcast.sizes[index];
      }
    }
    return missing;
  }

  private void claim(Long id) throws InterruptedException {
    synchronized (busy) {
      while (!busy.add(id)) {
        busy.wait(TICK_MILLIS);
        stopIfKilled();
      }
    }
  }

  private void release(Long id) {
    synchronized (busy) {
      busy.remove(id);
      busy.notifyAll();
    }
  }

  /** Spark cancels most tasks with a flag, not an interrupt. */
  private static void stopIfKilled() {
    TaskContext task = TaskContext.get();
    if (task != null) {
      task.killTaskIfInterrupted();
    }
  }
}
