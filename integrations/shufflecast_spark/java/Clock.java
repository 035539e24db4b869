package shufflecast.spark;

/** Time for deadlines, which must not jump with the wall clock. */
final class Clock {
  private Clock() {}

  static long millis() {
    return System.nanoTime() / 1000000;
  }
}
