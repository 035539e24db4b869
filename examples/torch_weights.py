"""Rank 0 trains a model, and after each step gives its weights to the workers that serve it.

On each of four hosts, numbered N from 0:

    torchrun --nnodes 4 --node-rank N --master-addr node0 examples/torch_weights.py
"""

import torch
import torch.distributed as dist
from torch.nn.utils import parameters_to_vector, vector_to_parameters

import shufflecast_torch  # registers the backend

dist.init_process_group("shufflecast")  # instead of "gloo"
rank = dist.get_rank()
torch.manual_seed(rank)
model = torch.nn.Sequential(torch.nn.Linear(512, 2048), torch.nn.ReLU(), torch.nn.Linear(2048, 1))
optimizer = torch.optim.SGD(model.parameters(), lr=1e-3) if rank == 0 else None
question = torch.ones(512)

for step in range(3):
    if optimizer:
        optimizer.zero_grad()
        (model(question) - 42).square().backward()
        optimizer.step()
    with torch.no_grad():
        weights = parameters_to_vector(model.parameters())  # one large broadcast, not many small
        dist.broadcast(weights, src=0)
        vector_to_parameters(weights, model.parameters())
        print(f"rank {rank}, step {step}: answer {model(question).item():.3f}\n", end="")

print(f"rank {rank}: {shufflecast_torch.stats()}\n", end="")
dist.destroy_process_group()
