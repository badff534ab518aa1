"""The levels of a hierarchy as NumPy arrays, and the cycle over them."""

from typing import Any, NamedTuple

import numpy as np

Array = np.ndarray[Any, Any]

COARSEST = 128
"""Coarsening stops at this many vertices."""


class Rows(NamedTuple):
    """Each edge once, in the row of its later vertex."""

    start: Array
    earlier: Array
    weight: Array

    def later(self) -> Array:
        return np.repeat(np.arange(len(self.start) - 1), np.diff(self.start))

    def dense(self) -> Array:
        """The weights as a lower triangle."""
        weights = np.zeros((len(self.start) - 1,) * 2)
        np.add.at(weights, (self.later(), self.earlier), self.weight)
        return weights


class Links(NamedTuple):
    """The split into fine and coarse vertices, and the sparsified edges from one to the other."""

    fine: Array
    coarse: Array
    start: Array
    parent: Array
    strength: Array


class Shape(NamedTuple):
    """What a diagonal shift leaves unchanged. The coarsest level has no links."""

    rows: Rows
    degree: Array
    links: Links | None = None
    link_degree: Array | None = None
    smoothed: bool = True


class Level(NamedTuple):
    shape: Shape
    excess: Array
    """The diagonal less the edge weights."""
    inverse: Array
    """One over the diagonal."""
    pivots: Array
    """One over the pivots: those of the fine vertices, or of ``factors``."""
    factors: Array | None = None


def make_level(shape: Shape, excess: Array) -> tuple[Level, Array]:
    """The level with this excess diagonal, and the excess of the next (Krishnan 2013, §7.3.4)."""
    from torchrestore._kernels import laplacian_setup as setup

    inverse = shape.degree + excess
    inverse[inverse <= 1e-300] = np.inf
    np.reciprocal(inverse, out=inverse)
    if shape.links is not None:
        pivots, below = np.empty(len(shape.links.fine)), np.empty(len(shape.links.coarse))
        setup.restrict_excess(*shape.links, shape.link_degree, excess, pivots, below)
        return Level(shape, excess, inverse, pivots), below
    factors, pivots = shape.rows.dense(), np.empty(len(excess))
    setup.factorise(factors, excess.copy(), pivots)
    return Level(shape, excess, inverse, pivots, factors), excess[:0]


def with_excess(levels: list[Level], excess: Array) -> list[Level]:
    """The same hierarchy under another diagonal."""
    changed = []
    for old in levels:
        level, excess = make_level(old.shape, excess)
        changed.append(level)
    return changed


class Cycle:
    """One V-cycle (Krishnan 2013, Algorithm 6), with the work arrays of one thread.

    A forward sweep before and a backward sweep after make it symmetric and positive definite.
    """

    def __init__(self, levels: list[Level]) -> None:
        self.levels = levels
        self.work = np.empty(len(levels[0].excess))
        self.below = [np.empty((2, len(level.excess))) for level in levels[1:]]

    def __call__(self, rhs: Array, x: Array, depth: int = 0) -> None:
        """Set ``x`` to an estimate of L⁻¹ rhs."""
        from torchrestore._kernels import laplacian_cycle as loops

        shape, _, inverse, pivots, factors = self.levels[depth]
        if shape.links is None:
            loops.substitute(factors, pivots, rhs, x)
            return
        coarse_rhs, coarse_x = self.below[depth]
        if shape.smoothed:
            loops.sweep_forward(*shape.rows, inverse, rhs, x, self.work)
        else:
            x.fill(0)
        loops.restrict(*shape.links, pivots, self.work if shape.smoothed else rhs, x, coarse_rhs)
        self(coarse_rhs, coarse_x, depth + 1)
        loops.prolong(*shape.links, pivots, coarse_x, x)
        if shape.smoothed:
            loops.sweep_backward(*shape.rows, inverse, rhs, x, self.work)

    def projected(self, rhs: Array, x: Array, null: "NullSpace | None") -> None:
        """The cycle outside the null space, which is removed from ``rhs`` in place."""
        if null is not None:
            null.remove(rhs)
        self(rhs, x)
        if null is not None:
            null.remove(x)


class NullSpace(NamedTuple):
    """The constants on the connected components that have no data term."""

    label: Array
    share: Array
    """Per component, one over its size if it is singular, else 0."""

    @classmethod
    def of(cls, level: Level) -> "NullSpace | None":
        from torchrestore._kernels.laplacian_graph import label_components

        if level.excess.all():
            return None
        label = np.empty(len(level.excess), np.int64)
        label_components(level.shape.rows.start, level.shape.rows.earlier, label)
        singular = np.bincount(label, level.excess) == 0
        return cls(label, singular / np.bincount(label)) if singular.any() else None

    def remove(self, x: Array) -> None:
        from torchrestore._kernels import laplacian_cycle as loops

        loops.remove_means(self.label, self.share, np.empty(len(self.share)), x)
