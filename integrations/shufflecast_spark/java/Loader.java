package shufflecast.spark;

import com.codahale.metrics.MetricRegistry;
import org.apache.spark.metrics.source.Source;

/**
 * Starts the plugin in a driver whose settings cannot be trusted to bring the jar along.
 *
 * <p>A class in {@code spark.plugins} that is missing fails the job, and jobs set that list for
 * themselves. A metrics source has a property of its own, and if its class is missing Spark logs an
 * error and carries on. So this is a source, with no metrics, that Spark makes as the driver starts.
 */
public final class Loader implements Source {
  private final MetricRegistry nothing = new MetricRegistry();

  public Loader() {
    try {
      Driver.start(Internals.startingContext());
    } catch (Throwable error) {
      Ledger.LOG.warn("Broadcasting by torrent: the plugin could not start: " + error);
    }
  }

  @Override
  public String sourceName() {
    return "shufflecast";
  }

  @Override
  public MetricRegistry metricRegistry() {
    return nothing;
  }
}
