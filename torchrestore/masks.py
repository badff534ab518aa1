"""Masks as users pass them, and on the edges between pixels."""

import torch
from torch import Tensor

from torchrestore.checks import can_read_values, check_channels, check_same_size, check_tensor


def as_mask(mask: Tensor, name: str = "mask", *, signed: bool = False, **like: Tensor) -> Tensor:
    """A mask of 2 to 4 axes as ``(B, 1, H, W)``, with the dtype of the batch that is named.

    Whole numbers count as true or false, unless the mask is ``signed``, from -1 to 1.
    """
    check_tensor(mask, name)
    if not 2 <= mask.ndim <= 4 or (signed and mask.shape[-3:-2] not in ((), (1,))):
        raise ValueError(
            f"{name} must have shape (B, 1, H, W), (1, H, W) or (H, W), not {tuple(mask.shape)}"
        )
    mask = mask.reshape((1,) * (4 - mask.ndim) + mask.shape)
    check_channels(mask, (1,), name)
    check_same_size(**like, **{name: mask})
    (image,) = like.values()
    mask = (mask if signed or mask.is_floating_point() else mask != 0).to(image)
    if signed and can_read_values() and bool((mask.abs() > 1).any()):
        raise ValueError(f"{name} must lie in [-1, 1]: 1 keeps a region's edges, -1 removes them")
    return mask.expand(len(image), -1, -1, -1)


def both_ends(pixels: Tensor) -> Tensor:
    """A ``(B, C, H, W)`` map as a field: each difference gets the lesser value of its two ends."""
    across = torch.cat([pixels[..., 1:], pixels[..., -1:]], -1)
    down = torch.cat([pixels[..., 1:, :], pixels[..., -1:, :]], -2)
    return torch.stack([torch.minimum(pixels, across), torch.minimum(pixels, down)], 2)
