package shufflecast.spark;

/** What the receiving thread tells the tasks that wait for it. */
final class Inbox {
  private String closedBecause = "an executor ran a task before its helper had joined";
  private long lastBatch;
  private long lastProgress = Clock.millis();

  synchronized void open(long batchesBefore) {
    closedBecause = null;
    lastBatch = batchesBefore;
  }

  synchronized void close(String reason) {
    closedBecause = reason;
    notifyAll();
  }

  synchronized void progressed() {
    lastProgress = Clock.millis();
  }

  synchronized void stored(long batch) {
    lastBatch = Math.max(lastBatch, batch);
    progressed();
    notifyAll();
  }

  /** Why nothing can arrive, or null. */
  synchronized String closedBecause() {
    return closedBecause;
  }

  /** No batch up to this number is still to come. */
  synchronized long lastBatch() {
    return lastBatch;
  }

  synchronized long lastProgress() {
    return lastProgress;
  }

  synchronized void awaitBatchAfter(long batch, long millis) throws InterruptedException {
    if (lastBatch == batch && closedBecause == null) {
      wait(millis);
    }
  }
}
