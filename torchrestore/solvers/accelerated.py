"""Momentum for the small problems, such as kernels and codes, that need no :class:`Solver`."""

from collections.abc import Callable

import torch
from torch import Tensor


def accelerated(step: Callable[[Tensor, int], Tensor], x: Tensor, iterations: int) -> Tensor:
    """Repeat the proximal gradient ``step(point, k)`` from ``x``, with Nesterov's extrapolation."""
    ahead = x
    for k in range(iterations):
        previous, x = x, step(ahead, k)
        ahead = torch.lerp(previous, x, 1 + k / (k + 3))
    return x
