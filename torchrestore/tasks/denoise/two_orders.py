"""The weights of denoisers that balance a first-order and a second-order prior."""

from typing import Any

from torch import Tensor

from torchrestore.layer import Layer
from torchrestore.noise import visible_noise
from torchrestore.solvers import Solver
from torchrestore.weights import Weight, WeightLike


class TwoOrderDenoiser(Layer):
    solver: Solver
    share: float
    """The automatic first-order weight over the one that this prior would get alone."""
    ratio: float
    """The automatic second-order weight over the first-order one."""

    def __init__(self, weight: WeightLike, hessian_weight: WeightLike, learnable: bool) -> None:
        super().__init__()
        self.weight = Weight(weight, learnable=learnable)
        self.hessian_weight = Weight(hessian_weight, learnable=learnable, name="hessian_weight")

    def global_estimates(
        self, y: Tensor, *, weight: WeightLike = None, hessian_weight: WeightLike = None
    ) -> dict[str, Any]:
        prior = self.solver.priors[0]
        first = self.weight(
            y, weight, lambda: self.share * prior.automatic_weight(visible_noise(y), y)
        )
        second = self.hessian_weight(y, hessian_weight, lambda: self.ratio * first)
        return {"weight": first, "hessian_weight": second}
