"""Window filters on ``(B, C, H, W)`` batches whose cost barely depends on the radius.

Windows are cut at the borders, so any radius suits any image. All are differentiable.
"""

import torch
from torch import Tensor
from torch.nn import functional as F

from torchrestore.checks import check_count


def box_filter(x: Tensor, radius: int) -> Tensor:
    """The mean over a square of side ``2 * radius + 1``.

    >>> box_filter(torch.tensor([[[[0.0, 3.0, 6.0]]]]), 1)
    tensor([[[[1.5000, 3.0000, 4.5000]]]])
    """
    check_count(radius, "radius", at_least=0)
    for _ in range(2):
        length = x.shape[-1]
        reach = min(radius, length - 1)
        total = F.pad(x, (reach + 1, reach)).cumsum(-1)
        index = torch.arange(length, device=x.device)
        count = index.clamp(max=reach) + index.flip(0).clamp(max=reach) + 1
        x = ((total[..., 2 * reach + 1 :] - total[..., :length]) / count).mT
    return x.contiguous()


def smooth_filter(x: Tensor, radius: int) -> Tensor:
    """Three box filters: nearly a Gaussian of variance ``radius * (radius + 1)``."""
    return box_filter(box_filter(box_filter(x, radius), radius), radius)


def minimum_filter(x: Tensor, radius: int) -> Tensor:
    """The minimum over a square of side ``2 * radius + 1``, by doubling the window.

    >>> minimum_filter(torch.tensor([[[[1.0, 3.0, 6.0]]]]), 1)
    tensor([[[[1., 1., 3.]]]])
    """
    side = 2 * check_count(radius, "radius", at_least=0) + 1
    x = F.pad(x, (radius,) * 4, mode="replicate")
    for dim in (-2, -1):
        covered = 1
        while covered < side:
            step = min(covered, side - covered)
            length = x.shape[dim] - step
            x = torch.minimum(x.narrow(dim, 0, length), x.narrow(dim, step, length))
            covered += step
    return x


def maximum_filter(x: Tensor, radius: int) -> Tensor:
    return -minimum_filter(-x, radius)


def resize(x: Tensor, size: tuple[int, ...]) -> Tensor:
    """Bilinear resampling, antialiased where it shrinks."""
    if x.shape[-2:] == size:
        return x
    shrinks = size[0] < x.shape[-2] or size[1] < x.shape[-1]
    return F.interpolate(x, size, mode="bilinear", antialias=shrinks)


def shrink(x: Tensor, side: int) -> Tensor:
    """Scale ``x`` down, if need be, until its longer side is ``side``."""
    scale = min(1.0, side / max(x.shape[-2:]))
    return resize(x, tuple([max(1, round(length * scale)) for length in x.shape[-2:]]))


def guided_filter(x: Tensor, guide: Tensor, radius: int, eps: float) -> Tensor:
    """Fit ``x`` in each window by an affine function of ``guide`` (He et al. 2010).

    A guide larger than ``x`` is fitted at the size of ``x`` and applied at its own, which
    enlarges ``x`` along the guide's edges (He and Sun 2015).

    Args:
        guide: One channel or several.
        eps: The variance of the guide below which a window counts as flat.

    >>> guided_filter(torch.rand(1, 1, 8, 8), torch.rand(1, 3, 32, 32), 2, 1e-3).shape
    torch.Size([1, 1, 32, 32])
    """
    small = resize(guide, x.shape[-2:])
    count = guide.shape[1]
    means, mean_x = box_filter(small, radius).split(1, 1), box_filter(x, radius)
    planes = small.split(1, 1)
    # The upper triangle of each window's normal equations, then their right side.
    rows = [
        {
            j: box_filter(planes[i] * planes[j], radius) - means[i] * means[j]
            for j in range(i, count)
        }
        | {count: box_filter(planes[i] * x, radius) - means[i] * mean_x}
        for i in range(count)
    ]
    for i in range(count):
        rows[i][i] = rows[i][i].clamp(min=0) + eps
        for j in range(i + 1, count):
            factor = rows[i][j] / rows[i][i]
            rows[j] = {k: value - factor * rows[i][k] for k, value in rows[j].items()}
    slopes: dict[int, Tensor] = {}
    for i in reversed(range(count)):
        known = sum([rows[i][j] * slope for j, slope in slopes.items()])
        slopes[i] = (rows[i][count] - known) / rows[i][i]
    offset = mean_x - sum([slope * means[i] for i, slope in slopes.items()])
    result = resize(box_filter(offset, radius), guide.shape[-2:])
    for i, slope in slopes.items():
        slope = resize(box_filter(slope, radius), guide.shape[-2:])
        result = torch.addcmul(result, slope, guide[:, i : i + 1])
    return result
