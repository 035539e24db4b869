package shufflecast.spark;

import org.apache.spark.SparkConf;
import org.apache.spark.SparkContext;
import org.apache.spark.SparkEnv;
import org.apache.spark.storage.BlockManager;

/** Stores, looks up and removes one piece after another, while Spark removes each of them too. */
public class Removals extends Thread {
  private static final int ROUNDS = 30000;

  private final BlockManager blocks = SparkEnv.get().blockManager();
  private volatile long id;
  private volatile boolean done;

  public void run() {
    while (!done) {
      try {
        blocks.removeBroadcast(id, false);
      } catch (Exception lost) {
        // Spark's own removal can lose the same race.
      }
    }
  }

  public static void main(String[] arguments) throws Exception {
    SparkContext context = new SparkContext(new SparkConf());
    context.setLogLevel("OFF");
    Internals spark = new Internals();
    Removals rival = new Removals();
    rival.setDaemon(true);
    rival.start();
    try {
      int removedFirst = 0;
      for (long id = 0; id < ROUNDS; id++) {
        rival.id = id;
        spark.putPiece(id, 0, new byte[8]);
        removedFirst += spark.hasPiece(id, 0) ? 0 : 1;
        spark.removePiece(id, 0);
      }
      int left = 0;
      for (long id = 0; id < ROUNDS; id++) {
        left += spark.hasPiece(id, 0) ? 1 : 0;
      }
      System.out.println(removedFirst + " " + left);
    } finally {
      rival.done = true;
      context.stop();
    }
  }
}
