"""Image quality scores, one value per image."""

import math

import torch
from torch import Tensor

from torchrestore.checks import check_min_size, check_same_size
from torchrestore.layer import batched
from torchrestore.reductions import image_sum, safe_divide, safe_sqrt


def _check_pair(image: Tensor, truth: Tensor) -> None:
    if image.shape != truth.shape:
        raise ValueError(
            f"image and truth differ in shape: {tuple(image.shape)} and {tuple(truth.shape)}"
        )


@batched("image", "truth")
def psnr(image: Tensor, truth: Tensor) -> Tensor:
    """The peak signal-to-noise ratio in dB, with ``image`` clamped to [0, 1].

    >>> psnr(torch.full((1, 4, 4), 0.1), torch.zeros(1, 4, 4))
    tensor(20.)
    """
    _check_pair(image, truth)
    return -10 * torch.log10((image.clamp(0, 1) - truth).square().mean((1, 2, 3)))


@batched("image", "truth")
def ssim(image: Tensor, truth: Tensor) -> Tensor:
    """The structural similarity (Wang et al. 2004), with ``image`` clamped to [0, 1]."""
    from torchmetrics.functional.image import structural_similarity_index_measure

    _check_pair(image, truth)
    check_min_size(image, 11, "SSIM")
    _, scores = structural_similarity_index_measure(
        image.clamp(0, 1), truth, data_range=1.0, return_full_image=True
    )
    # Published figures count only the windows that lie wholly inside the image.
    return scores[..., 5:-5, 5:-5].mean((1, 2, 3))


@batched("image", "first", "second")
def fusion_score(image: Tensor, first: Tensor, second: Tensor) -> Tensor:
    """How much of the edges of two sources a fused image keeps (Xydeas and Petrović 2000).

    Sobel strength and orientation are compared on the mean of the channels, and pixels count by
    their source's edge strength. The score runs from 0 to 0.975; it is 0 if neither has an edge.

    >>> x = torch.rand(1, 16, 16)
    >>> round(fusion_score(x, x, x).item(), 3)
    0.975
    """
    check_same_size(image=image, first=first, second=second)
    strength, angle = _edges(image.clamp(0, 1))
    kept, total = torch.zeros_like(strength), torch.zeros_like(strength)
    for source_strength, source_angle in (_edges(first), _edges(second)):
        weaker = torch.minimum(strength, source_strength)
        ratio = safe_divide(weaker, torch.maximum(strength, source_strength))
        # Orientations are alike modulo π.
        alignment = ((angle - source_angle).remainder(math.pi) / (math.pi / 2) - 1).abs()
        quality = 0.9994 * torch.sigmoid(15 * (ratio - 0.5))
        quality = quality * 0.9879 * torch.sigmoid(22 * (alignment - 0.8))
        kept, total = kept + quality * source_strength, total + source_strength
    return safe_divide(image_sum(kept), image_sum(total))


def _edges(image: Tensor) -> tuple[Tensor, Tensor]:
    from kornia.filters import spatial_gradient

    across, down = spatial_gradient(image.mean(1, keepdim=True), normalized=False).unbind(2)
    strength = safe_sqrt(across.square() + down.square())
    return strength, torch.atan2(down, torch.where(strength == 0, 1.0, across))
