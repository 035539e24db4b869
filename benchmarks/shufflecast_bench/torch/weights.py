"""A rank that moves a model's ``state_dict`` by `send_object`, and as many bytes by TCP."""

from __future__ import annotations

import hashlib
import json
import os
import re
import socket
import sys
from functools import partial
from pathlib import Path
from typing import Any

import torch
import torch.distributed as dist

from shufflecast_bench.figures import interleave
from shufflecast_bench.torch.rounds import finish, from_all, timed

_PIECE = 2**20


def _transformer(width: int, words: int) -> Any:
    """The weights of the original Transformer, whose embedding is also its output layer."""
    body = torch.nn.Transformer(width, 8, 6, 6, 4 * width, batch_first=True)
    embedding = torch.nn.Embedding(words, width)
    output = torch.nn.Linear(width, words, bias=False, device="meta")
    output.weight = embedding.weight
    return torch.nn.ModuleDict({"embedding": embedding, "body": body, "out": output}).state_dict()


def _digest(state: dict[str, Any]) -> str:
    digest = hashlib.sha256()
    for name, tensor in state.items():
        digest.update(f"{name} {tensor.shape}".encode())
        digest.update(tensor.numpy())
    return digest.hexdigest()


def _memory(field: str) -> int:
    return 1024 * int(re.findall(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[0])


def _connect(rank: int) -> socket.socket | None:
    """One connection, from rank 1 to rank 0."""
    with socket.create_server(("", 0)) as listener:
        port = from_all(listener.getsockname()[1])[0]
        if rank == 0:
            return listener.accept()[0]
    return socket.create_connection((os.environ["MASTER_ADDR"], port)) if rank == 1 else None


def _flow(connection: socket.socket | None, size: int) -> None:
    """Bare bytes, from and into one piece of memory that stays in the cache."""
    if connection is not None:
        piece = memoryview(bytearray(_PIECE))
        move = connection.send if dist.get_rank() == 0 else connection.recv_into
        while size and (count := move(piece[:size])):
            size -= count
        if size:
            raise ConnectionError("the TCP flow ended early")


def main() -> None:
    plan = json.loads(sys.argv[1])
    dist.init_process_group("gloo")
    rank, connection = dist.get_rank(), _connect(dist.get_rank())
    _digest(_transformer(8, 8))  # The code that this loads is torch's own.
    Path("/proc/self/clear_refs").write_text("5")  # Forgets the peak so far.
    baseline = _memory("VmRSS")

    import shufflecast  # What the SDK loads counts against it.

    state = _transformer(plan["width"], plan["words"]) if rank == 0 else {}
    size = sum({tensor.data_ptr(): tensor.nbytes for tensor in state.values()}.values())
    size, tensors = from_all((size, len(state)))[0]

    def update() -> None:
        if rank == 0:
            group.send_object(state)
        else:
            state.update(group.recv_object())

    seconds: dict[str, list[float]] = {"shufflecast": [], "tcp": []}
    correct = True
    with shufflecast.join("weights", size=dist.get_world_size()) as group:
        for name in interleave(list(seconds), plan["repeats"]):
            if name == "tcp":
                seconds[name].append(timed(partial(_flow, connection, size)))
                continue
            if rank == 0:
                state["out.weight"].add_(1)
            else:
                state.clear()
            seconds[name].append(timed(update))
            correct &= len(set(from_all(_digest(state)))) == 1
    peaks = from_all((_memory("VmHWM") - baseline) / size)
    row = {"call": "send_object", "size": size, "way": "shufflecast", "correct": correct}
    memory = {"sender": peaks[0], "receiver": max(peaks[1:])}
    rows = [row | {"seconds": seconds}]
    finish({"torch": torch.__version__, "tensors": tensors, "peak_memory": memory, "rows": rows})


if __name__ == "__main__":
    main()
