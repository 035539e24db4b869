"""A replicated key-value store. Start `shufflecast controller`, then:

python examples/paxos_kv.py serve 0 3 kv0 &     # and 1 and 2, each with its own folder
python examples/paxos_kv.py put colour blue     # prints the value that it replaced
python examples/paxos_kv.py get colour
"""

import contextlib
import json
import sys
import time

from shufflecast import ShufflecastError
from shufflecast_paxos import Client, Replica


class Table:
    """The state machine. Every replica has one, and sees the same puts in the same order."""

    def __init__(self) -> None:
        self.values: dict[str, str] = {}

    def put(self, command: bytes) -> str | None:
        key, value = json.loads(command)
        previous = self.values.get(key)
        self.values[key] = value
        return previous

    def get(self, key: bytes) -> str | None:
        return self.values.get(key.decode())

    def snapshot(self) -> bytes:
        return json.dumps(self.values).encode()

    def restore(self, state: bytes) -> None:
        self.values = json.loads(state)


def serve(index: int, size: int, folder: str) -> None:
    table = Table()
    with Replica(
        "kv",
        index=index,
        size=size,
        data_dir=folder,
        apply=table.put,
        query=table.get,
        snapshot=table.snapshot,
        restore=table.restore,
    ) as replica:
        leader = None
        while (status := replica.status()).running:
            if status.leader != leader:
                leader = status.leader
                print(f"leader: {leader}", flush=True)
            time.sleep(0.05)
    sys.exit(1)  # the replica has logged why it stopped


def main() -> None:
    match sys.argv[1:]:
        case ["serve", index, size, folder] if index.isdecimal() and size.isdecimal():
            with contextlib.suppress(KeyboardInterrupt):
                serve(int(index), int(size), folder)
        case ["put", key, value]:
            with Client("kv") as client:
                print(client.propose(json.dumps([key, value]).encode(), timeout=10))
        case ["get", key]:
            with Client("kv") as client:
                print(client.read(key.encode(), timeout=10))
        case _:
            sys.exit(__doc__)


if __name__ == "__main__":
    try:
        main()
    except ShufflecastError as error:
        sys.exit(str(error))
