"""Blind estimation of the noise level."""

import math

import torch
from torch import Tensor
from torch.nn import functional as F

from torchrestore.layer import batched
from torchrestore.operators.spectral import dct_matrix
from torchrestore.reductions import safe_sqrt

MIN_BLUR_NOISE = 0.002
"""Compression hides a photograph's noise, but not the errors that deconvolution amplifies."""

_MAX_BLOCKS = 16384  # per channel: more would cost time and add no accuracy


@batched("y")
def estimate_noise(y: Tensor) -> Tensor:
    """The standard deviation of white Gaussian noise in each image, shape ``(B,)``.

    The 8×8 blocks with the least low-frequency energy are taken as flat, and the noise is read from
    their high frequencies (Ponomarenko et al. 2007). The two bands are independent under white
    noise, so the choice does not bias the reading. It is a constant in the backward pass.

    >>> noisy = 0.5 + 0.1 * torch.randn(3, 128, 128, generator=torch.Generator().manual_seed(0))
    >>> round(estimate_noise(noisy).item(), 2)
    0.1
    """
    batch, _, height, width = y.shape
    rows, columns = min(height, 8), min(width, 8)
    if rows * columns == 1:
        return y.flatten(1).sum(1) * 0
    stride = max(1, math.ceil(math.sqrt(height * width / (rows * columns * _MAX_BLOCKS))))
    blocks = y.unfold(2, rows, rows * stride).unfold(3, columns, columns * stride)
    blocks = blocks.reshape(batch, -1, rows * columns)
    basis = torch.kron(dct_matrix(rows, y), dct_matrix(columns, y))
    power = ((blocks - blocks[..., :1]) @ basis.T).square()

    first_high = min(5, (rows + columns) // 2)
    order = [i + j for i in range(rows) for j in range(columns)]
    low = y.new_tensor([float(0 < n < first_high) for n in order])
    high = y.new_tensor([float(n >= first_high) for n in order])
    freedom = sum(n >= first_high for n in order)

    count = blocks.shape[1]
    keep = max(count // 12, min(count // 2 + 1, 48))
    texture = _demote_noiseless(power.detach() @ low, blocks.detach())
    flattest = texture.topk(keep, dim=1, largest=False).indices
    variance = (power @ high).gather(1, flattest).sort(1).values[:, keep // 2] / freedom
    # The median of a chi-squared variable lies below its mean (Wilson and Hilferty 1931).
    return safe_sqrt(variance / (1 - 2 / (9 * freedom)) ** 3)


@batched("y")
def visible_noise(y: Tensor) -> Tensor:
    """The level to denoise at: :func:`estimate_noise`, raised where a camera smeared the noise.

    Demosaicing and compression move noise to coarser scales. Read at half and at a quarter of the
    size, such noise rises and then levels off. Texture keeps rising, and white noise stays level.
    """
    fine = estimate_noise(y)
    if min(y.shape[2:]) < 256:  # too few flat blocks would be left
        return fine
    half = F.avg_pool2d(y, 2)
    middle, coarse = 2 * estimate_noise(half), 4 * estimate_noise(F.avg_pool2d(half, 2))
    rises = ((middle / fine.clamp(min=1e-6) - 1.2) / 0.3).clamp(0, 1)
    levels_off = ((1.7 - coarse / middle.clamp(min=1e-6)) / 0.3).clamp(0, 1)
    return torch.lerp(fine, middle, rises * levels_off)


def _demote_noiseless(texture: Tensor, blocks: Tensor) -> Tensor:
    """Rank clipped blocks and painted borders last: they look flat because their noise is gone."""
    lowest, highest = blocks.amin(-1), blocks.amax(-1)
    constant = lowest == highest
    drawing = constant.to(texture.dtype).mean(1, keepdim=True) > 0.5
    demoted = (constant | (lowest == 0) | (highest == 1)) & ~drawing
    return texture + demoted * texture.amax(1, keepdim=True)
