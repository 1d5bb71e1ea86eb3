"""Shortest paths through layered graphs, by dynamic programming."""

import torch
from torch import Tensor


def best_nodes(costs: Tensor) -> Tensor:
    """Return the cheapest path's node in each layer, ``(..., L + 1)``.

    Args:
        costs: Shape ``(..., L, K, K)``: from a node of one layer to a node of the next.
    """
    total = costs.new_zeros(*costs.shape[:-3], costs.shape[-1])
    origins = []
    for layer in costs.detach().unbind(-3):
        total, origin = (total.unsqueeze(-1) + layer).min(-2)
        origins.append(origin)
    nodes = [total.argmin(-1, keepdim=True)]
    for origin in reversed(origins):
        nodes.append(origin.gather(-1, nodes[-1]))
    return torch.cat(nodes[::-1], -1)
