package shufflecast.spark;

import java.io.IOException;
import java.util.ArrayList;
import java.util.LinkedHashMap;
import java.util.LinkedHashSet;
import java.util.Map;
import java.util.Set;
import org.slf4j.Logger;
import org.slf4j.LoggerFactory;

/** The application's counters, and each reason for which it used torrent. */
final class Ledger {
  static final Logger LOG = LoggerFactory.getLogger("shufflecast");

  private static final int MAX_REASONS = 100;

  private final Map<String, Long> counters = new LinkedHashMap<String, Long>();
  private final Set<String> reasons = new LinkedHashSet<String>();

  synchronized void add(String name, long amount) {
    Long before = (Long) counters.get(name);
    set(name, before == null ? amount : before.longValue() + amount);
  }

  synchronized void set(String name, long value) {
    counters.put(name, Long.valueOf(value));
  }

  /** Logs the reason, the first time that it comes up. */
  synchronized void explain(String reason) {
    if (reasons.size() < MAX_REASONS && reasons.add(reason)) {
      LOG.warn("Broadcasting by torrent: " + reason);
    }
  }

  /** The plugin's own IOExceptions are written for users. Any other error needs its class. */
  static String describe(Throwable error) {
    return error.getClass() == IOException.class ? error.getMessage() : error.toString();
  }

  synchronized Map<String, Object> snapshot() {
    Map<String, Object> values = new LinkedHashMap<String, Object>(counters);
    values.put("reasons", new ArrayList<String>(reasons));
    return values;
  }
}
