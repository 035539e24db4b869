package shufflecast.spark;

import java.lang.reflect.Field;
import java.lang.reflect.Method;
import java.nio.ByteBuffer;
import org.apache.spark.SparkContext;
import org.apache.spark.SparkContext$;
import org.apache.spark.SparkEnv;
import org.apache.spark.broadcast.BroadcastFactory;
import org.apache.spark.broadcast.BroadcastManager;
import org.apache.spark.broadcast.TorrentBroadcast;
import org.apache.spark.network.buffer.ManagedBuffer;
import org.apache.spark.storage.BlockData;
import org.apache.spark.storage.BlockId;
import org.apache.spark.storage.BlockManager;
import org.apache.spark.storage.BlockManagerId;
import org.apache.spark.storage.BlockStatus;
import org.apache.spark.storage.BroadcastBlockId;
import org.apache.spark.storage.StorageLevel;
import org.apache.spark.util.io.ChunkedByteBuffer;
import scala.Option;
import scala.reflect.ClassTag$;

/** Spark's private parts. The constructor throws on a Spark that lacks one of them. */
final class Internals {
  private final SparkEnv env = SparkEnv.get();
  private final Field factory;
  private final Field numBlocks;
  private final Field checksums;
  private final Method putBytes;
  private final Method readBlocks;

  Internals() throws ReflectiveOperationException {
    factory = open(BroadcastManager.class, "broadcastFactory");
    numBlocks = open(TorrentBroadcast.class, "numBlocks");
    checksums = open(TorrentBroadcast.class, "checksums");
    putBytes = findPutBytes();
    readBlocks = TorrentBroadcast.class.getDeclaredMethod("readBlocks");
    readBlocks.setAccessible(true);
  }

  /** The context whose constructor is running. */
  static SparkContext startingContext() throws ReflectiveOperationException {
    Field starting = open(SparkContext$.class, "contextBeingConstructed");
    return (SparkContext) ((Option) starting.get(SparkContext$.MODULE$)).get();
  }

  /** Also true of a context that failed to start, of which no listener is told. */
  boolean isStopped() {
    return env.isStopped();
  }

  BroadcastFactory factory() throws ReflectiveOperationException {
    return (BroadcastFactory) factory.get(env.broadcastManager());
  }

  void setFactory(BroadcastFactory replacement) throws ReflectiveOperationException {
    factory.set(env.broadcastManager(), replacement);
  }

  BlockManagerId address() {
    return env.blockManager().blockManagerId();
  }

  /** The size of each piece of a broadcast that this process has just made. */
  int[] sizes(TorrentBroadcast broadcast) throws ReflectiveOperationException {
    int[] sizes = new int[numBlocks.getInt(broadcast)];
    for (int index = 0; index < sizes.length; index++) {
      BlockStatus status =
          (BlockStatus) env.blockManager().getStatus(piece(broadcast.id(), index)).get();
      sizes[index] = (int) Math.max(status.memSize(), status.diskSize());
    }
    return sizes;
  }

  /** Spark's Adler-32 sum of each piece, or null with spark.broadcast.checksum off. */
  int[] checksums(TorrentBroadcast broadcast) throws ReflectiveOperationException {
    return (int[]) checksums.get(broadcast);
  }

  boolean hasValue(long id) {
    return has(new BroadcastBlockId(id, ""));
  }

  boolean hasPiece(long id, int index) {
    return has(piece(id, index));
  }

  /** Not by {@code getStatus}, which throws if the block is being removed. */
  private boolean has(BlockId block) {
    return env.blockManager().blockInfoManager().get(block).isDefined();
  }

  /** Appends a local piece to {@code target}. False if the piece is gone. */
  boolean copyPiece(long id, int index, ByteBuffer target) {
    BlockManager blocks = env.blockManager();
    Option found = blocks.getLocalBytes(piece(id, index));
    if (found.isEmpty()) {
      return false;
    }
    BlockData data = (BlockData) found.get();
    try {
      target.put(data.toByteBuffer());
      return true;
    } finally {
      blocks.releaseLockAndDispose(piece(id, index), data, Option.empty());
    }
  }

  /** Stores a piece as torrent does: counted in storage memory, and offered to other executors. */
  void putPiece(long id, int index, byte[] bytes) throws ReflectiveOperationException {
    BlockManager blocks = env.blockManager();
    Object[] arguments = new Object[putBytes.getParameterTypes().length];
    arguments[0] = piece(id, index);
    arguments[1] = new ChunkedByteBuffer(ByteBuffer.wrap(bytes));
    arguments[2] = StorageLevel.MEMORY_AND_DISK_SER();
    // Versions differ in the optional parameters, whose defaults Scala compiles to getters.
    for (int i = 3; i < arguments.length - 1; i++) {
      arguments[i] = BlockManager.class.getMethod("putBytes$default$" + (i + 1)).invoke(blocks);
    }
    arguments[arguments.length - 1] = ClassTag$.MODULE$.apply(Byte.TYPE);
    putBytes.invoke(blocks, arguments);
  }

  void removePiece(long id, int index) throws Exception {
    try {
      env.blockManager().removeBlock(piece(id, index), true);
    } catch (Exception error) {
      // Of two threads that remove one block at once, the later can fail. Spark's may be the other.
      if (hasPiece(id, index)) {
        throw error;
      }
    }
  }

  /** Runs Spark's own torrent for the pieces that are not here yet. */
  void fetchByTorrent(TorrentBroadcast broadcast) throws ReflectiveOperationException {
    for (BlockData data : (BlockData[]) readBlocks.invoke(broadcast)) {
      data.dispose();
    }
  }

  byte[] fetchPiece(BlockManagerId source, long id, int index) throws Exception {
    ManagedBuffer buffer =
        env.blockManager()
            .blockTransferService()
            .fetchBlockSync(
                source.host(), source.port(), source.executorId(), piece(id, index).name(), null);
    try {
      byte[] bytes = new byte[(int) buffer.size()];
      buffer.nioByteBuffer().get(bytes);
      return bytes;
    } finally {
      buffer.release();
    }
  }

  private static BlockId piece(long id, int index) {
    return new BroadcastBlockId(id, "piece" + index);
  }

  private static Field open(Class owner, String name) throws NoSuchFieldException {
    Field field = owner.getDeclaredField(name);
    field.setAccessible(true);
    return field;
  }

  private static Method findPutBytes() throws NoSuchMethodException {
    for (Method method : BlockManager.class.getMethods()) {
      if (method.getName().equals("putBytes")) {
        return method;
      }
    }
    throw new NoSuchMethodException("BlockManager.putBytes");
  }
}
