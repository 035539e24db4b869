"""A client that writes numbered commands of many sizes until its input ends.

It prints how many are acknowledged. It uses the public names alone, so the last release runs it.
"""

import select
import sys

from shufflecast_paxos import Client

name, controller = sys.argv[1:]
SIZES = (0, 0, 8192, 0, 1500, 8192, 0, 100_000)

with Client("ledger", controller=controller) as client:
    for count in range(0, 10_000, len(SIZES)):
        commands = [f"{name} {count + i}".ljust(size).encode() for i, size in enumerate(SIZES)]
        client.propose(commands[0], timeout=60)
        client.propose_many(commands[1:], timeout=60)
        print(count + len(SIZES), flush=True)
        if select.select([sys.stdin], [], [], 0.05)[0]:
            break
