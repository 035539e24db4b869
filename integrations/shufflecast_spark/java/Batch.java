package shufflecast.spark;

import java.nio.ByteBuffer;

/**
 * Consecutive pieces of one broadcast, which travel as one message. {@link Arrival} reads it.
 *
 * <pre>
 * message: int version, long sequence, long broadcast id, int first piece, int count, piece...
 * piece:   int size, long Adler-32 sum (or NO_CHECKSUM), bytes
 * </pre>
 */
final class Batch {
  static final int VERSION = 1;
  static final long NO_CHECKSUM = -1L;

  /** Room for the headers, on top of the pieces' own bytes. */
  static final int HEADROOM = 64 << 10;

  private static final int MAX_PIECES = 4096;

  final long sequence;
  final Transfer transfer;
  final int firstPiece;
  final int endPiece;

  Batch(long sequence, Transfer transfer, int batchBytes) {
    this.sequence = sequence;
    this.transfer = transfer;
    this.firstPiece = transfer.nextPiece;
    int limit = Math.min(transfer.sizes.length, firstPiece + MAX_PIECES);
    int end = firstPiece + 1;
    long bytes = transfer.sizes[firstPiece];
    while (end < limit && bytes + transfer.sizes[end] <= batchBytes) {
      bytes += transfer.sizes[end++];
    }
    this.endPiece = end;
  }

  /** Writes the message. False if the broadcast has been destroyed meanwhile. */
  boolean write(Internals spark, ByteBuffer target) {
    target.putInt(VERSION).putLong(sequence).putLong(transfer.id);
    target.putInt(firstPiece).putInt(endPiece - firstPiece);
    for (int index = firstPiece; index < endPiece; index++) {
      int[] sums = transfer.checksums;
      target.putInt(transfer.sizes[index]);
      target.putLong(sums == null ? NO_CHECKSUM : sums[index] & 0xffffffffL);
      if (!spark.copyPiece(transfer.id, index, target)) {
        return false;
      }
    }
    return true;
  }
}
