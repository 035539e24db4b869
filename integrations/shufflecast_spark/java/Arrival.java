package shufflecast.spark;

import java.io.IOException;
import java.nio.ByteBuffer;
import java.util.zip.Adler32;

/** A received {@link Batch}, copied out of shared memory and checked. */
public final class Arrival {
  final long sequence;
  final long id;
  final int firstPiece;
  final byte[][] pieces;

  public Arrival(ByteBuffer message) throws IOException {
    int version = message.getInt();
    if (version != Batch.VERSION) {
      throw new IOException("a message has format " + version + ", not " + Batch.VERSION);
    }
    sequence = message.getLong();
    id = message.getLong();
    firstPiece = message.getInt();
    pieces = new byte[message.getInt()][];
    for (int i = 0; i < pieces.length; i++) {
      pieces[i] = new byte[message.getInt()];
      long expected = message.getLong();
      message.get(pieces[i]);
      // Spark checks the pieces that it fetches, but trusts those that it finds in place.
      if (expected != Batch.NO_CHECKSUM && expected != checksum(pieces[i])) {
        throw new IOException("a piece failed Spark's checksum");
      }
    }
  }

  private static long checksum(byte[] bytes) {
    Adler32 sum = new Adler32();
    sum.update(bytes, 0, bytes.length);
    return sum.getValue();
  }
}
