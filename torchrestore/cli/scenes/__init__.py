"""What the demo shows: one module per task family, each with ``scenes()``."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from torchrestore import samples

SIDE = 256


class Scene(NamedTuple):
    title: str
    before: Tensor
    restore: Callable[[], Tensor]
    truth: Tensor | None = None


def square(name: str, side: int = SIDE) -> Tensor:
    """The centre of a bundled photograph, scaled to ``(C, side, side)``."""
    image = samples.photograph(name)
    short = min(image.shape[1:])
    top, left = ((length - short) // 2 for length in image.shape[1:])
    centre = image[None, :, top : top + short, left : left + short]
    return F.interpolate(centre, (side, side), mode="bicubic", antialias=True)[0].clamp(0, 1)


def with_noise(image: Tensor, sigma: float) -> Tensor:
    return image + sigma * torch.randn(image.shape, generator=torch.Generator().manual_seed(0))
