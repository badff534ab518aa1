"""Data terms: functions of the residual ``r = A x - y``."""

import torch
from torch import Tensor

from torchrestore.checks import check_number
from torchrestore.configured import Configured
from torchrestore.layer import batched
from torchrestore.reductions import image_sum
from torchrestore.weights import Weight, WeightLike

__all__ = ["L1", "Cauchy", "Fidelity", "Gaussian"]


class Fidelity(Configured):
    """``Σ weight · f(r)``. On a prediction and a measurement, it is a loss of shape ``(B,)``.

    Args:
        weight: The confidence in each pixel: a number, one value per image or a map.
    """

    convex: bool = True
    smooth: bool = True
    """Whether f has a gradient, with f'' at most 1."""

    def __init__(self, weight: WeightLike = None) -> None:
        super().__init__()
        self.weight = Weight(weight, name="data_weight")

    def energy(self, r: Tensor, weight: Tensor) -> Tensor:
        raise NotImplementedError

    def prox(self, r: Tensor, weight: Tensor) -> Tensor:
        """The z that minimises ``weight · f(z) + ½(z - r)²``."""
        raise NotImplementedError

    def gradient(self, r: Tensor) -> Tensor:
        """f'(r)."""
        raise NotImplementedError

    @batched("prediction", "y")
    def forward(self, prediction: Tensor, y: Tensor, *, weight: WeightLike = None) -> Tensor:
        return self.energy(prediction - y, self.weight(y, weight))


class Gaussian(Fidelity):
    """``½ Σ weight · r²``.

    >>> Gaussian()(torch.ones(1, 1, 2, 2), torch.zeros(1, 1, 2, 2))
    tensor([2.])
    """

    def energy(self, r: Tensor, weight: Tensor) -> Tensor:
        return image_sum(weight * r.square()) / 2

    def prox(self, r: Tensor, weight: Tensor) -> Tensor:
        return r / (1 + weight)

    def gradient(self, r: Tensor) -> Tensor:
        return r


class L1(Fidelity):
    """``Σ weight · |r|``, for impulse noise. TV weights near 0.7 suit it."""

    smooth = False

    def energy(self, r: Tensor, weight: Tensor) -> Tensor:
        return image_sum(weight * r.abs())

    def prox(self, r: Tensor, weight: Tensor) -> Tensor:
        return r - torch.clamp(r, -weight, weight)


class Cauchy(Fidelity):
    """``½ gamma² Σ weight · log(1 + r² / gamma²)``, for heavy-tailed noise (Cho 2020, §3.2).

    It equals :class:`Gaussian` on small residuals. Cho's λ/2 · log(γ² + r²), beside a prior of
    weight 1, corresponds to a prior weight of ``gamma² / λ``.
    """

    convex = False

    def __init__(self, gamma: float = 0.02, weight: WeightLike = None) -> None:
        super().__init__(weight)
        self.gamma = check_number(gamma, "gamma", above=0)

    def energy(self, r: Tensor, weight: Tensor) -> Tensor:
        return image_sum(weight * torch.log1p((r / self.gamma).square())) * (self.gamma**2 / 2)

    def prox(self, r: Tensor, weight: Tensor) -> Tensor:
        return self.gamma * cauchy_prox(r / self.gamma, weight)

    def gradient(self, r: Tensor) -> Tensor:
        return r / (1 + (r / self.gamma).square())


def cauchy_prox(r: Tensor, weight: Tensor) -> Tensor:
    """The global minimiser of ``½ weight · log(1 + z²) + ½(z - r)²``."""

    def newton(z: Tensor, r: Tensor, weight: Tensor) -> Tensor:
        slope = (z * (3 * z - 2 * r) + 1 + weight).detach().clamp(min=1e-3)
        return z - ((z - r) * (1 + z * z) + weight * z) / slope

    # The stationary points solve a cubic. Newton's method reaches its outer roots from 0 and r.
    fixed, level = r.detach(), weight.detach()
    roots = torch.stack([torch.zeros_like(fixed), fixed])
    for _ in range(10):
        roots = newton(roots, fixed, level).clamp(fixed.clamp(max=0), fixed.clamp(min=0))
    cost = level * torch.log1p(roots.square()) + (roots - fixed).square()
    # The last step carries the root's exact derivatives.
    return newton(torch.where(cost[0] < cost[1], roots[0], roots[1]), r, weight)
