"""A replicated log and state machine, by Multi-Paxos over multicast.

```python
with Replica("ledger", index=0, size=3, apply=apply, data_dir=path, controller=url) as replica:
    result = replica.propose(b"deposit 5", timeout=5)
```
"""

from shufflecast_paxos.client import Client
from shufflecast_paxos.errors import ApplyError, DataFolderError, OutcomeUnknownError, StoppedError
from shufflecast_paxos.protocol.messages import MAX_VALUE
from shufflecast_paxos.replica import MAX_SIZE, Replica, Status

__all__ = [
    "MAX_SIZE",
    "MAX_VALUE",
    "ApplyError",
    "Client",
    "DataFolderError",
    "OutcomeUnknownError",
    "Replica",
    "Status",
    "StoppedError",
]
