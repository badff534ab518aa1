"""Image quality scores, one value per image."""

import torch
from torch import Tensor

from torchrestore.checks import check_min_size
from torchrestore.layer import batched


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
    scores = structural_similarity_index_measure(
        image.clamp(0, 1), truth, data_range=1.0, reduction="none"
    )
    assert isinstance(scores, Tensor)
    return scores.reshape(-1)
