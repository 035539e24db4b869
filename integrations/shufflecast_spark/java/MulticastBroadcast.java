package shufflecast.spark;

import org.apache.spark.broadcast.TorrentBroadcast;
import org.apache.spark.storage.BlockManagerId;
import scala.reflect.ClassTag;

/** What tasks carry: a torrent broadcast that first awaits its pieces by multicast. */
public final class MulticastBroadcast extends TorrentBroadcast {
  private static final long serialVersionUID = 1L;

  /** The size of each piece. Null for a small value, which is left to torrent altogether. */
  int[] sizes;

  String transport;

  /** Where the "unicast" transport fetches from. */
  BlockManagerId origin;

  transient Schedule schedule;

  /** Tasks may ask for the value once a record, so only the first call does any work here. */
  private transient volatile boolean fetched;

  MulticastBroadcast(Object value, long id, boolean serializedOnly, ClassTag tag) {
    super(value, id, serializedOnly, tag);
  }

  @Override
  public Object getValue() {
    if (sizes != null && !fetched) {
      Receiver.fetch(this);
      fetched = true;
    }
    return super.getValue();
  }

  @Override
  public void doUnpersist(boolean blocking) {
    if (schedule != null) {
      schedule.rewind(id());
    }
    super.doUnpersist(blocking);
  }

  @Override
  public void doDestroy(boolean blocking) {
    if (schedule != null) {
      schedule.remove(id());
    }
    super.doDestroy(blocking);
  }
}
