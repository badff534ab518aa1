"""Inputs and dense references that many tests share."""

import functools

import torch
from torch.nn import functional as F

from torchrestore import samples

_photograph = functools.cache(samples.photograph)


def seeded(seed=0):
    return torch.Generator().manual_seed(seed)


def rand(*shape, seed=0, dtype=torch.float64):
    return torch.rand(shape, generator=seeded(seed), dtype=dtype)


def randn(*shape, seed=0, dtype=torch.float64):
    return torch.randn(shape, generator=seeded(seed), dtype=dtype)


def photo(height=64, width=64, name="astronaut", channels=3):
    """A bundled photograph resized to ``(1, channels, height, width)``."""
    image = F.interpolate(_photograph(name)[None], (height, width), mode="area")
    return image.mean(1, keepdim=True) if channels == 1 else image.expand(-1, 3, -1, -1).clone()


def noisy(image, sigma, seed=0):
    return image + sigma * randn(*image.shape, seed=seed, dtype=image.dtype)


def dense(function, shape):
    """The matrix of a linear function of one ``(1, *shape)`` image."""
    basis = torch.eye(torch.Size(shape).numel(), dtype=torch.float64)
    return torch.stack([function(e.reshape(1, *shape)).flatten() for e in basis], 1)
