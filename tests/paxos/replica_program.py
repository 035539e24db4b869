"""A replica that lists its commands, and obeys one line of JSON at a time from its input.

It uses the public names alone, so that the last release runs it too. It never calls `close`.
"""

import dataclasses
import json
import os
import sys
import time

from shufflecast import ShufflecastError
from shufflecast_paxos import Replica

options = json.loads(sys.argv[1])
entries = []


def apply(command):
    entries.append(command.decode().rstrip())
    if command == b"keep %d busy" % options["index"]:
        deadline = time.monotonic() + 60
        while not os.path.exists(options["data_dir"] + ".go") and time.monotonic() < deadline:
            time.sleep(0.02)


def restore(state):
    entries[:] = json.loads(state)


replica = Replica(
    "ledger",
    apply=apply,
    query=lambda _: entries,
    snapshot=lambda: json.dumps(entries).encode(),
    restore=restore,
    **options,
)
for line in sys.stdin:
    call, text, timeout = json.loads(line)
    try:
        if call == "status":
            answer = dataclasses.asdict(replica.status())
        else:
            answer = getattr(replica, call)(text.encode(), timeout=timeout)
    except ShufflecastError as error:
        answer = f"{type(error).__name__}: {error}"
    print(json.dumps(answer), flush=True)
