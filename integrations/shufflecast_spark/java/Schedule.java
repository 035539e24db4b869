package shufflecast.spark;

import java.util.HashMap;
import java.util.HashSet;
import java.util.LinkedHashMap;
import java.util.LinkedList;
import java.util.Map;
import java.util.Set;

/**
 * Decides what the driver multicasts next. It does no I/O.
 *
 * <p>A broadcast is sent as soon as it is made, unless executors are still starting: then it waits
 * for its first reader, by when more of them can hear it. One that a task waits for goes before
 * those that none does. One that has lost its readers or its query pauses until it has a reader
 * again.
 */
final class Schedule {
  private static final long FIRST_REST_MILLIS = 15000;
  private static final long LONGEST_REST_MILLIS = 600000;
  private static final int REMEMBERED_QUERIES = 256;

  private final Map<Long, Transfer> transfers = new LinkedHashMap<Long, Transfer>();
  private final Set<String> members = new HashSet<String>();
  private final Map<String, Long> startingSince = new HashMap<String, Long>();

  /** The latest ones. A query that times out can leave a thread that still makes its broadcast. */
  private final LinkedList<String> endedQueries = new LinkedList<String>();

  private final long startMillis;

  private long batches;
  private String closedBecause;
  private long restUntil = Clock.millis();
  private long restMillis = FIRST_REST_MILLIS;

  /** {@code startMillis} is how long an executor that is starting may hold a transfer back. */
  Schedule(long startMillis) {
    this.startMillis = startMillis;
  }

  synchronized void add(Transfer transfer) {
    boolean settled = !members.isEmpty() && !executorsAreStarting();
    transfer.eager = settled && refusal() == null && !endedQueries.contains(transfer.query);
    transfers.put(Long.valueOf(transfer.id), transfer);
    notifyAll();
  }

  synchronized void remove(long id) {
    transfers.remove(Long.valueOf(id));
  }

  /** After unpersist the executors have nothing, so the next reader starts the transfer afresh. */
  synchronized void rewind(long id) {
    Transfer old = find(id);
    if (old != null) {
      transfers.put(Long.valueOf(id), new Transfer(id, old.sizes, old.checksums, null));
    }
  }

  synchronized void queryEnded(String query) {
    endedQueries.add(query);
    if (endedQueries.size() > REMEMBERED_QUERIES) {
      endedQueries.poll();
    }
    for (Transfer transfer : transfers.values()) {
      if (query.equals(transfer.query)) {
        transfer.eager = false;
      }
    }
  }

  synchronized void executorStarting(String executor) {
    if (!startingSince.containsKey(executor)) {
      startingSince.put(executor, Long.valueOf(Clock.millis()));
    }
  }

  /** Returns the number of the last batch that the executor may have missed. */
  synchronized long executorJoined(String executor) {
    startingSince.remove(executor);
    members.add(executor);
    notifyAll();
    return batches;
  }

  synchronized void executorLeft(String executor) {
    startingSince.remove(executor);
    members.remove(executor);
    for (Transfer transfer : transfers.values()) {
      transfer.readers.remove(executor);
    }
  }

  synchronized int memberCount() {
    return members.size();
  }

  /** A task waits for a broadcast. The answer is one of those listed at {@link Driver#receive}. */
  synchronized String[] want(String executor, long id) {
    Transfer transfer = find(id);
    if (transfer == null) {
      return new String[] {"torrent", "a task read a broadcast that the driver had dropped"};
    }
    if (transfer.isSent()) {
      return new String[] {"sent", Long.toString(transfer.lastBatch)};
    }
    if (refusal() != null) {
      return new String[] {"torrent", refusal()};
    }
    transfer.readers.add(executor);
    notifyAll();
    return new String[] {"wait"};
  }

  synchronized void withdraw(String executor, long id) {
    Transfer transfer = find(id);
    if (transfer != null && transfer.readers.remove(executor) && transfer.readers.isEmpty()) {
      transfer.eager = false;
    }
  }

  /** Whether pieces that have just been stored will still be removed by Spark in their time. */
  synchronized boolean keeps(long id) {
    Transfer transfer = find(id);
    return transfer != null && transfer.started;
  }

  /** A task waited in vain. Multicast rests, ever longer, so that few tasks pay for one fault. */
  synchronized void stalled() {
    if (refusal() == null) {
      restUntil = Clock.millis() + restMillis;
      restMillis = Math.min(2 * restMillis, LONGEST_REST_MILLIS);
      for (Transfer transfer : transfers.values()) {
        transfer.eager = false;
        transfer.readers.clear();
      }
    }
  }

  synchronized void close(String reason) {
    if (closedBecause == null) {
      closedBecause = reason;
    }
    notifyAll();
  }

  synchronized boolean isClosed() {
    return closedBecause != null;
  }

  /** Why nothing is multicast at present, or null. */
  synchronized String refusal() {
    if (closedBecause == null && Clock.millis() < restUntil) {
      return "multicast is resting after a stall";
    }
    return closedBecause;
  }

  /** The next batch to send, or null if none is due within {@code waitMillis}. */
  synchronized Batch next(int batchBytes, long waitMillis) throws InterruptedException {
    if (choose() == null) {
      wait(waitMillis);
    }
    Transfer transfer = choose();
    if (transfer == null) {
      return null;
    }
    transfer.started = true;
    transfer.lastBatch = ++batches;
    return new Batch(batches, transfer, batchBytes);
  }

  synchronized boolean isDue(Batch batch) {
    return refusal() == null && find(batch.transfer.id) == batch.transfer && batch.transfer.isDue();
  }

  synchronized void sent(Batch batch, boolean reachedAll) {
    batch.transfer.nextPiece = batch.endPiece;
    if (reachedAll) {
      restMillis = FIRST_REST_MILLIS;
    }
  }

  private Transfer choose() {
    if (refusal() != null) {
      return null;
    }
    boolean holdNewOnes = executorsAreStarting();
    Transfer oldest = null;
    for (Transfer transfer : transfers.values()) {
      if (!transfer.isDue() || (holdNewOnes && !transfer.started)) {
        continue;
      }
      if (!transfer.readers.isEmpty()) {
        return transfer;
      }
      if (oldest == null) {
        oldest = transfer;
      }
    }
    return oldest;
  }

  private boolean executorsAreStarting() {
    for (Long since : startingSince.values()) {
      if (Clock.millis() - since.longValue() < startMillis) {
        return true;
      }
    }
    return false;
  }

  private Transfer find(long id) {
    return (Transfer) transfers.get(Long.valueOf(id));
  }
}
