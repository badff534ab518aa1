"""Masks as users pass them."""

import torch
from torch import Tensor

from torchrestore.checks import check_channels, check_same_size, check_tensor


def as_mask(mask: Tensor, name: str, **like: Tensor) -> Tensor:
    """A boolean or floating-point mask of 2 to 4 axes as ``(B, 1, H, W)``, like the named batch."""
    check_tensor(mask, name)
    if not 2 <= mask.ndim <= 4:
        raise ValueError(
            f"{name} must have shape (B, 1, H, W), (1, H, W) or (H, W), not {tuple(mask.shape)}"
        )
    mask = mask.reshape((1,) * (4 - mask.ndim) + mask.shape)
    check_channels(mask, (1,), name)
    check_same_size(**like, **{name: mask})
    (image,) = like.values()
    mask = mask if mask.is_floating_point() else mask != 0
    return mask.to(image).expand(len(image), -1, -1, -1)


def both_ends(pixels: Tensor) -> Tensor:
    """A ``(B, C, H, W)`` map as a field: each difference gets the lesser value of its two ends."""
    across = torch.cat([pixels[..., 1:], pixels[..., -1:]], -1)
    down = torch.cat([pixels[..., 1:, :], pixels[..., -1:, :]], -2)
    return torch.stack([torch.minimum(pixels, across), torch.minimum(pixels, down)], 2)
