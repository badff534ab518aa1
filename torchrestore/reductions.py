"""Sums and norms per image, with finite gradients at zero."""

from collections.abc import Sequence

import torch
from torch import Tensor

TINY = 1e-20
"""A floor for squared magnitudes whose power of -3/2 still fits in float32."""


def image_sum(x: Tensor) -> Tensor:
    """The sum over all but the batch axis, shape ``(B,)``."""
    return x.flatten(1).sum(1)


def per_image(values: Tensor, like: Tensor) -> Tensor:
    """Reshape one value per image so that it broadcasts against ``like``."""
    return values.reshape(-1, *[1] * (like.ndim - 1))


def safe_sqrt(x: Tensor) -> Tensor:
    """The square root, with gradient 0 instead of infinity at 0. NaN stays NaN."""
    return torch.where(x <= TINY, 0.0, x.clamp(min=TINY).sqrt())


def safe_divide(numerator: Tensor, denominator: Tensor) -> Tensor:
    """The quotient, or 0 where the non-negative denominator vanishes."""
    vanishes = denominator <= TINY
    return torch.where(vanishes, 0.0, numerator / torch.where(vanishes, 1.0, denominator))


def total(tensors: Sequence[Tensor]) -> Tensor:
    """The sum of one or more tensors, without the pass that adding to 0 would cost."""
    return sum(tensors[1:], tensors[0])
