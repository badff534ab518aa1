"""The edges, areas and Laplacians of a triangle mesh."""

import torch
from torch import Tensor

from torchrestore.checks import check_choice, check_tensor
from torchrestore.laplacian import Graph
from torchrestore.reductions import safe_divide, safe_sqrt

WEIGHTINGS = ("cotangent", "uniform", "distance", "concavity")

# Stands in for a cotangent weight that is not positive, so that the mesh stays connected.
_LEAST_WEIGHT = 1e-4


def length(vectors: Tensor) -> Tensor:
    return safe_sqrt(vectors.square().sum(-1))


def unit(vectors: Tensor) -> Tensor:
    return safe_divide(vectors, length(vectors)[..., None])


class Surface:
    """A checked mesh in float64, less its unused vertices, centred, with a mean edge length of 1.

    Side c of a face lies opposite its corner c, and runs from corner c + 1 to corner c + 2.
    """

    def __init__(self, vertices: Tensor, faces: Tensor) -> None:
        _check(vertices, faces)
        faces = faces.to(vertices.device, torch.int64)
        faces = faces[(faces != faces.roll(1, 1)).all(1)]
        if not len(faces):
            raise ValueError("faces holds no triangle of three different vertices")
        is_used = faces.flatten().bincount(minlength=len(vertices)) > 0
        self.used = is_used.nonzero()[:, 0]
        self.faces = (is_used.cumsum(0) - 1)[faces]
        self.size = len(self.used)
        first, second = self.faces.roll(-1, 1), self.faces.roll(-2, 1)
        keys = torch.maximum(first, second) * self.size + torch.minimum(first, second)
        keys, self.edge_of_side = keys.unique(return_inverse=True)
        self.edges = torch.stack([keys // self.size, keys % self.size])

        points = vertices.double()[self.used]
        self.centre = points.mean(0)
        lengths = (points[self.edges[0]] - points[self.edges[1]]).norm(dim=1)
        self.scale = lengths.mean()
        if not self.scale > 0:
            raise ValueError("the mesh has no extent: all its edges have length 0")
        self.points = (points - self.centre) / self.scale
        self.spans = self.points[self.edges[0]] - self.points[self.edges[1]]
        self.sides = self.points[second] - self.points[first]
        self.normals = torch.linalg.cross(self.sides[:, 0], self.sides[:, 1])
        self.areas = length(self.normals) / 2

    def to_edges(self, values: Tensor) -> Tensor:
        """Sum ``(m, 3, ...)`` values of the faces' sides over each edge."""
        total = values.new_zeros(self.edges.shape[1], *values.shape[2:])
        return total.index_add(0, self.edge_of_side.flatten(), values.flatten(0, 1))

    def to_vertices(self, values: Tensor) -> Tensor:
        """Sum ``(m, ...)`` values of the faces over each vertex."""
        total = values.new_zeros(self.size, *values.shape[1:])
        return total.index_add(0, self.faces.flatten(), values.repeat_interleave(3, 0))

    def mass(self) -> Tensor:
        """A third of the area around each vertex."""
        return (self.to_vertices(self.areas) / 3).clamp(min=1e-8)

    def cotangents(self) -> Tensor:
        """Half the cotangent of the angle opposite each side."""
        products = -(self.sides.roll(-1, 1) * self.sides.roll(-2, 1)).sum(-1)
        return products / (4 * self.areas[:, None] + 1e-8)

    def laplacian(self, weighting: str) -> Graph:
        check_choice(weighting, "method", WEIGHTINGS)
        if weighting == "uniform":
            weight = torch.ones_like(self.spans[:, 0])
        elif weighting == "distance":
            weight = 1 / (self.spans.square().sum(1) + 1e-6)
        else:
            weight = self.to_edges(self.cotangents()).clamp(min=_LEAST_WEIGHT)
        if weighting == "concavity":
            normals = unit(self.to_vertices(self.normals))
            bend = ((normals[self.edges[0]] - normals[self.edges[1]]) * unit(self.spans)).sum(1)
            hollow = (-bend).clamp(min=0) / (bend.abs().mean() + 1e-6)
            weight = weight * (torch.exp(-4 * hollow) + 1e-3)
        return Graph(self.edges, weight, weight.new_zeros(self.size))

    def scatter(self, values: Tensor, into: Tensor) -> Tensor:
        """``into``, with ``values`` at the used vertices."""
        return into.index_copy(0, self.used, values.to(into.dtype))


def _check(vertices: Tensor, faces: Tensor) -> None:
    for name, value in (("vertices", vertices), ("faces", faces)):
        check_tensor(value, name)
        if value.ndim != 2 or value.shape[1] != 3 or not len(value):
            raise ValueError(f"{name} must have shape (count, 3), not {tuple(value.shape)}")
    if not vertices.is_floating_point():
        raise TypeError(f"vertices must be a floating-point tensor, not {vertices.dtype}")
    if faces.is_floating_point() or faces.dtype == torch.bool:
        raise TypeError(f"faces must hold whole vertex numbers, not {faces.dtype}")
    if not bool(vertices.isfinite().all()):
        raise ValueError("vertices holds NaN or infinity")
    if not 0 <= int(faces.min()) <= int(faces.max()) < len(vertices):
        raise ValueError(
            f"faces must hold vertex numbers from 0 to {len(vertices) - 1}, "
            f"not {int(faces.min())} to {int(faces.max())}; OBJ files count from 1"
        )
