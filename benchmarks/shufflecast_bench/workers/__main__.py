"""A worker's main loop: one line of JSON in, one line out."""

import json
import os
import select
import signal
import sys
import threading

from shufflecast_bench.workers.station import Station


def _end_with_input() -> None:
    """End at once when the benchmark is gone, even in the middle of a transfer."""
    watch = select.poll()
    watch.register(sys.stdin, select.POLLRDHUP)
    watch.poll()
    os._exit(0)


def main() -> None:
    """Serve calls until standard input closes."""
    # Ctrl-C reaches the whole process group, and the benchmark is the one to answer it.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    # The SDK is measured finding the rate by itself.
    os.environ.pop("SHUFFLECAST_RATE", None)
    threading.Thread(target=_end_with_input, daemon=True).start()
    station = Station()
    for line in sys.stdin:
        request = json.loads(line)
        try:
            reply = {"result": getattr(station, request["method"])(**request["arguments"])}
        except Exception as error:
            reply = {"error": str(error) or type(error).__name__}
        print(json.dumps(reply), flush=True)


if __name__ == "__main__":
    main()
