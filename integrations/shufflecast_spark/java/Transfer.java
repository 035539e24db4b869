package shufflecast.spark;

import java.util.HashSet;
import java.util.Set;

/**
 * How far one broadcast has been multicast. {@link Schedule}'s lock guards what changes. It holds
 * no handle, because Spark frees a broadcast only when its handle is garbage.
 */
final class Transfer {
  final long id;
  final int[] sizes;
  final int[] checksums;

  /** The SQL execution that made the broadcast, or null. */
  final String query;

  /** The executors on which a task is waiting for it. */
  final Set<String> readers = new HashSet<String>();

  /** Whether it is sent ahead of any reader. */
  boolean eager;

  boolean started;
  int nextPiece;

  /** The sequence number of its latest batch. */
  long lastBatch;

  Transfer(long id, int[] sizes, int[] checksums, String query) {
    this.id = id;
    this.sizes = sizes;
    this.checksums = checksums;
    this.query = query;
  }

  boolean isSent() {
    return nextPiece == sizes.length;
  }

  boolean isDue() {
    return !isSent() && (eager || !readers.isEmpty());
  }
}
