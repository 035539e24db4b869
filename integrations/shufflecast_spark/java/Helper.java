package shufflecast.spark;

import java.io.BufferedReader;
import java.io.IOException;
import java.io.InputStream;
import java.io.InputStreamReader;
import java.io.OutputStream;
import java.io.RandomAccessFile;
import java.nio.Buffer;
import java.nio.ByteBuffer;
import java.nio.channels.FileChannel;
import java.util.ArrayList;
import java.util.Arrays;
import java.util.List;
import java.util.concurrent.BlockingQueue;
import java.util.concurrent.LinkedBlockingQueue;
import java.util.concurrent.TimeUnit;

/**
 * The Python process that is this JVM's member of the group. Messages lie in memory that the two
 * share, and lines on its standard streams say whose turn it is; helper.py lists them. It ends
 * when its input closes, so it cannot outlive the JVM.
 */
final class Helper {
  private static final String MARK = "shufflecast-1\t";
  private static final long START_MILLIS = 120000;

  private final Process process;
  private final BlockingQueue<String[]> events = new LinkedBlockingQueue<String[]>();
  private volatile String lastComplaint = "it ended without a word";
  private ByteBuffer memory;

  /** Starts the helper with the first Python that has the package. */
  static Helper start(Options options) throws IOException, InterruptedException {
    List<String> failures = new ArrayList<String>();
    for (String python : options.pythons) {
      Helper helper = null;
      try {
        helper = new Helper(python.trim(), options);
        List<String> abilities = Arrays.asList(helper.expect("started"));
        if (options.sparkEncrypts && !abilities.contains("tls")) {
          throw new IOException("its Shufflecast is too old to keep the group's key secret");
        }
        return helper;
      } catch (IOException error) {
        failures.add(python + ": " + error.getMessage());
        if (helper != null) {
          helper.close();
        }
      }
    }
    throw new IOException("no Python in " + Options.PREFIX + "python could run it: " + failures);
  }

  private Helper(String python, Options options) throws IOException {
    ProcessBuilder builder =
        new ProcessBuilder(new String[] {python, "-m", "shufflecast_spark.helper"});
    builder.environment().putAll(options.helperEnvironment);
    process = builder.start();
    new Pump(process.getInputStream(), true).start();
    new Pump(process.getErrorStream(), false).start();
  }

  /**
   * Joins the group, and returns the invitation with which others can join it. The request goes by
   * pipe because it may hold the token, which a command line would show.
   */
  String join(Options options, String role, String details)
      throws IOException, InterruptedException {
    int size = options.batchBytes + Batch.HEADROOM;
    tell(role + "\t" + size + "\t" + options.helperTimeoutMillis + "\t" + details);
    String[] ready = expect("ready");
    RandomAccessFile file = new RandomAccessFile(ready[1], "rw");
    try {
      memory = file.getChannel().map(FileChannel.MapMode.READ_WRITE, 0L, (long) size);
    } finally {
      file.close();
    }
    return ready[2];
  }

  /** The shared memory, positioned at its start. */
  ByteBuffer memory() {
    ((Buffer) memory).clear(); // Java 8 has the method on Buffer alone.
    return memory;
  }

  void tell(String line) throws IOException {
    OutputStream input = process.getOutputStream();
    input.write((line + "\n").getBytes("UTF-8"));
    input.flush();
  }

  /** The helper's next line as fields, or null after {@code millis}. Throws once it has ended. */
  String[] poll(long millis) throws IOException, InterruptedException {
    String[] event = (String[]) events.poll(millis, TimeUnit.MILLISECONDS);
    if (event != null && event[0].equals("failed")) {
      throw new IOException(event[1]);
    }
    return event;
  }

  void close() {
    try {
      process.getOutputStream().close();
      process.waitFor(3L, TimeUnit.SECONDS);
    } catch (IOException error) {
      Ledger.LOG.debug("The helper had already ended", error);
    } catch (InterruptedException error) {
      Thread.currentThread().interrupt();
    }
    process.destroyForcibly();
  }

  private String[] expect(String kind) throws IOException, InterruptedException {
    String[] event = poll(START_MILLIS);
    if (event == null || !event[0].equals(kind)) {
      throw new IOException("it did not say '" + kind + "' in time");
    }
    return event;
  }

  /** Queues the protocol's lines, and logs whatever else Python prints. */
  private final class Pump extends Thread {
    private final InputStream stream;
    private final boolean isProtocol;

    Pump(InputStream stream, boolean isProtocol) {
      super("shufflecast-helper-output");
      this.stream = stream;
      this.isProtocol = isProtocol;
      setDaemon(true);
    }

    @Override
    public void run() {
      try {
        BufferedReader lines = new BufferedReader(new InputStreamReader(stream, "UTF-8"));
        for (String line = lines.readLine(); line != null; line = lines.readLine()) {
          if (line.startsWith(MARK)) {
            Helper.this.events.add(line.substring(MARK.length()).split("\t", -1));
          } else if (!line.isEmpty()) {
            Helper.this.lastComplaint = line;
            Ledger.LOG.info("Helper: " + line);
          }
        }
        // Python's last words are on the other stream, which may lag a little.
        Thread.sleep(isProtocol ? 100L : 0L);
      } catch (Exception error) {
        Ledger.LOG.debug("The helper's output closed", error);
      }
      if (isProtocol) {
        Helper.this.events.add(new String[] {"failed", Helper.this.lastComplaint});
      }
    }
  }
}
