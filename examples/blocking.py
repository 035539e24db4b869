"""One process sends a buffer, and three others receive it straight into their own memory.

Run it as it is: `python examples/blocking.py`. On a cluster, each member is a process on its own
host, and `shufflecast controller` takes the place of the embedded controller.
"""

import multiprocessing
import zlib

import shufflecast

RECEIVERS = 3
WEIGHTS_SIZE = 32 << 20


def receive(url: str) -> None:
    weights = bytearray(WEIGHTS_SIZE)
    with shufflecast.join("weights", size=RECEIVERS + 1, controller=url) as group:
        size = group.recv_into(weights, timeout=60)
    print(f"received {size} bytes with CRC {zlib.crc32(weights):08x}\n", end="")


def main() -> None:
    weights = bytes(range(256)) * (WEIGHTS_SIZE // 256)
    with shufflecast.Controller() as controller:
        spawn = multiprocessing.get_context("spawn")
        receivers = [spawn.Process(target=receive, args=[controller.url]) for _ in range(RECEIVERS)]
        for receiver in receivers:
            receiver.start()
        with shufflecast.join("weights", size=RECEIVERS + 1, controller=controller.url) as group:
            group.send(weights, timeout=60)  # returns once all three have it
            stats = group.stats()
        for receiver in receivers:
            receiver.join()
    print(f"sent {len(weights)} bytes with CRC {zlib.crc32(weights):08x}")
    print(f"{stats.multicast_bytes} bytes went by multicast")


if __name__ == "__main__":
    main()
