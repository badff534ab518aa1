"""Half-quadratic splitting under a Laplacian data term, which the single-image methods share."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchrestore.checks import can_read_values, check_number, check_same_size, check_tensor
from torchrestore.operators import Basis
from torchrestore.priors import Prior
from torchrestore.reductions import safe_divide


def as_mask(mask: Tensor | None, y: Tensor) -> Tensor | None:
    """Check a map of values from -1 to 1, or of booleans, and give it the axes of ``y``."""
    if mask is None:
        return None
    check_tensor(mask, "mask")
    if not 2 <= mask.ndim <= 4 or (mask.ndim > 2 and mask.shape[-3] != 1):
        raise ValueError(
            f"mask must have shape (H, W), (1, H, W) or (B, 1, H, W), not {tuple(mask.shape)}"
        )
    mask = mask.to(y).reshape(-1, 1, *mask.shape[-2:])
    check_same_size(y=y, mask=mask)
    if can_read_values() and bool((mask.abs() > 1).any()):
        raise ValueError("mask must lie in [-1, 1]: 1 keeps a region's edges, -1 removes them")
    return mask


def split_layers(
    y: Tensor,
    prior: Prior,
    weight: Tensor,
    thresholds: Sequence[float],
    anchor: float,
    mask: Tensor | None = None,
    project: Callable[[Tensor], Tensor] | None = None,
) -> Tensor:
    """Minimise ``½‖Δ(x - y)‖² + ½ anchor ‖x - y‖² + weight · prior(x)``.

    Args:
        thresholds: The gradient below which each step's prox cuts; it fixes that step's penalty.
        mask: 1 where x keeps the gradients of y, -1 where it has none.
        project: Applied to x after each step.
    """
    gradient, basis = prior.operator, Basis.cosine(y)
    laplacian = basis.laplacian()
    data = laplacian.square() + anchor
    typical = weight.mean((1, 2, 3), keepdim=True)
    relative = prior.align(safe_divide(weight, typical))
    if mask is not None:
        free, kept = (1 - mask.abs()).unsqueeze(2), mask.clamp(min=0).unsqueeze(2)
    x, observed = y, gradient(y)
    for step, threshold in enumerate(thresholds):
        edges = prior.prox(gradient(x) if step else observed, relative * (threshold**2 / 2))
        if mask is not None:
            edges = free * edges + kept * observed
        penalty = 2 * typical / threshold**2
        # Solving for x - y, with no constant term, keeps rounding noise from shifting the tones.
        gain = safe_divide(penalty * (laplacian > 0), data + penalty * laplacian)
        x = y + basis.filter(gradient.adjoint(edges - observed), gain)
        if project is not None:
            x = project(x)
    return x


def check_thresholds(thresholds: Sequence[float]) -> tuple[float, float]:
    if not isinstance(thresholds, Sequence) or len(thresholds) != 2:
        raise ValueError(f"thresholds must be a pair (first, last), not {thresholds!r}")
    last = check_number(thresholds[1], "the last of the thresholds", above=0)
    return check_number(thresholds[0], "the first of the thresholds", at_least=last), last


def falling(first: float, last: float, count: int) -> list[float]:
    """``count`` thresholds in geometric progression; a single one is ``last``."""
    return [last * (first / last) ** (k / max(count - 1, 1)) for k in reversed(range(count))]


def offset_into_bounds(x: Tensor, lower: Tensor, upper: Tensor, axes: tuple[int, ...]) -> Tensor:
    """The constant over ``axes`` that leaves x least outside its bounds (Li 2015, Eq. 4.11)."""
    stride = max(1, round((x.shape[-2] * x.shape[-1]) ** 0.5 / 128))
    low, high = ((bound - x)[..., ::stride, ::stride] for bound in (lower, upper))
    offset = torch.zeros_like(low.sum(axes, keepdim=True))
    for _ in range(8):  # Newton's method on a convex, piecewise quadratic cost
        excess = offset - torch.clamp(offset, low, high)
        outside = excess != 0  # a pixel right on its bound must not add to the gradient
        count = outside.sum(axes, keepdim=True).clamp(min=1)
        offset = offset - (excess * outside).sum(axes, keepdim=True) / count
    return offset
