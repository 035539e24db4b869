package shufflecast.spark;

import org.apache.spark.SparkConf;
import org.apache.spark.SparkContext;
import org.apache.spark.broadcast.Broadcast;
import org.apache.spark.broadcast.BroadcastFactory;
import scala.reflect.ClassTag;

/** Makes every broadcast of the application, and schedules the large ones. */
final class Factory implements BroadcastFactory {
  private final SparkContext context;
  private final Options options;
  private final Internals spark;
  private final Schedule schedule;
  private final Ledger ledger;
  private final BroadcastFactory stock;

  Factory(SparkContext context, Options options, Internals spark, Schedule schedule, Ledger ledger)
      throws ReflectiveOperationException {
    this.context = context;
    this.options = options;
    this.spark = spark;
    this.schedule = schedule;
    this.ledger = ledger;
    this.stock = spark.factory();
  }

  @Override
  public void initialize(boolean isDriver, SparkConf conf) {}

  /** Can run on the DAG scheduler's thread, so it never waits for the network. */
  @Override
  public Broadcast newBroadcast(
      Object value, boolean isLocal, long id, boolean serializedOnly, ClassTag tag) {
    // Map statuses (byte[][]) are read with the system class loader, which lacks this plugin.
    if (isLocal || value instanceof byte[][]) {
      return stock.newBroadcast(value, isLocal, id, serializedOnly, tag);
    }
    MulticastBroadcast broadcast;
    try {
      broadcast = new MulticastBroadcast(value, id, serializedOnly, tag);
    } catch (LinkageError error) {
      // If the value's own classes are at fault, the stock factory throws the same error.
      Broadcast plain = stock.newBroadcast(value, isLocal, id, serializedOnly, tag);
      ledger.explain("this Spark differs from those that the plugin knows: " + error);
      return plain;
    }
    try {
      offer(broadcast);
    } catch (Throwable error) {
      broadcast.sizes = null;
      ledger.explain("the pieces of a broadcast could not be read: " + error);
    }
    return broadcast;
  }

  private void offer(MulticastBroadcast broadcast) throws ReflectiveOperationException {
    int[] sizes = spark.sizes(broadcast);
    long total = 0;
    for (int size : sizes) {
      total += size;
    }
    if (total < options.thresholdBytes) {
      return;
    }
    String chosen = context.getLocalProperty(Options.TRANSPORT);
    broadcast.transport = chosen == null ? options.transport : chosen;
    broadcast.sizes = sizes;
    ledger.add("broadcasts", 1);
    ledger.add("broadcast_bytes", total);
    if (broadcast.transport.equals("multicast")) {
      broadcast.schedule = schedule;
      String query = context.getLocalProperty("spark.sql.execution.id");
      schedule.add(new Transfer(broadcast.id(), sizes, spark.checksums(broadcast), query));
    } else if (broadcast.transport.equals("unicast")) {
      broadcast.origin = spark.address();
    } else if (!broadcast.transport.equals("torrent")) {
      String setting = Options.TRANSPORT + " is '" + broadcast.transport + "'";
      ledger.explain(setting + ", not multicast, torrent or unicast");
    }
  }

  /** Spark's cleaner calls this once a handle has been garbage collected. */
  @Override
  public void unbroadcast(long id, boolean removeFromDriver, boolean blocking) {
    schedule.remove(id);
    stock.unbroadcast(id, removeFromDriver, blocking);
  }

  @Override
  public void stop() {
    stock.stop();
  }
}
