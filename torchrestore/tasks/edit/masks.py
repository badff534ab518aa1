"""Masks on the edges between pixels."""

import torch
from torch import Tensor

from torchrestore.masks import as_mask as as_mask  # released under this path


def both_ends(pixels: Tensor) -> Tensor:
    """A ``(B, C, H, W)`` map as a field: each difference gets the lesser value of its two ends."""
    across = torch.cat([pixels[..., 1:], pixels[..., -1:]], -1)
    down = torch.cat([pixels[..., 1:, :], pixels[..., -1:, :]], -2)
    return torch.stack([torch.minimum(pixels, across), torch.minimum(pixels, down)], 2)
