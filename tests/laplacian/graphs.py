"""Graphs to solve on, and their dense matrices."""

import torch

from tests.helpers import photo, rand, seeded
from torchrestore.laplacian import Graph


def dense(graph):
    """U + DᵀWD, written out."""
    eye = torch.eye(len(graph.data_weight), dtype=torch.float64)
    incidence = eye[graph.edges[0].long()] - eye[graph.edges[1].long()]
    return graph.data_weight.diag() + incidence.T @ (graph.weight[:, None] * incidence)


def random_graph(size, degree=3, orders=2, data=0.1, seed=0):
    """Unsorted edges, some of them repeated, with weights over ``orders`` powers of ten."""
    edges = torch.randint(size, (2, degree * size), generator=seeded(seed))
    edges = edges[:, edges[0] != edges[1]]
    weight = 10 ** (orders * (rand(edges.shape[1], seed=seed + 1) - 0.5))
    return Graph(edges, weight, data * rand(size, seed=seed + 2))


def grid(height, width, orders=0, data=0.0):
    shapes = (height, width - 1), (height - 1, width)
    weights = [10 ** (orders * (rand(*shape, seed=i) - 0.5)) for i, shape in enumerate(shapes)]
    return Graph.from_grid(data * rand(height, width, seed=2), *weights)


def wls(side):
    guide = (photo(side, side, "coffee", 1)[0, 0].double() + 0.01).log()
    weights = [1 / (guide.diff(dim=dim).abs() ** 1.2 + 1e-4) for dim in (1, 0)]
    return Graph.from_grid(torch.ones_like(guide), *weights)


def side_by_side(*graphs):
    edges, first = [], 0
    for graph in graphs:
        edges.append(graph.edges + first)
        first += len(graph.data_weight)
    return Graph(torch.cat(edges, 1), *(torch.cat([g[i] for g in graphs]) for i in (1, 2)))


def star(size):
    edges = torch.stack([torch.zeros(size - 1, dtype=torch.int64), torch.arange(1, size)])
    return Graph(edges, rand(size - 1) + 0.1, 0.01 * rand(size, seed=1))


GRAPHS = {
    "one vertex": lambda: grid(1, 1, data=1),
    "no edges": lambda: random_graph(300, degree=0),
    "path": lambda: grid(1, 400, 2, 0.01),
    "grid": lambda: grid(19, 23, 3, 0.01),
    "singular grid": lambda: grid(19, 23, 2),
    "photograph": lambda: wls(20),
    "random": lambda: random_graph(400),
    "random, sparse and singular": lambda: random_graph(400, degree=1, data=0),
    "random, dense": lambda: random_graph(300, degree=30),
    "star": lambda: star(400),
    "disconnected": lambda: side_by_side(grid(12, 13, 2), grid(1, 1), grid(1, 2, 0, 0.01), wls(12)),
}
