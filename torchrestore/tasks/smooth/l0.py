"""Smoothing by counting gradients."""

from typing import Any

from torch import Tensor

from torchrestore.checks import check_choice
from torchrestore.layer import Layer
from torchrestore.priors import L0
from torchrestore.solvers import HQS
from torchrestore.weights import WeightLike


class L0Smooth(Layer):
    """``argmin ½‖x - y‖² + weight · #{∇x ≠ 0}`` (Xu et al. 2011; Arvanitopoulos 2017, §3.2.1).

    It flattens texture and keeps strong edges sharp. OpenCV's ``lambda`` is ``2 * weight``.
    Gradients through the threshold are straight-through estimates.

    Args:
        weight: A number, one value per image, a map, or ``None`` to choose it from the noise.
        method: ``"splitting"``, half-quadratic splitting.
        iterations: The number of steps over which the penalty grows.
        learnable: Make the weight a positive parameter.
        backward: ``"unrolled"`` or ``"checkpoint"``.

    >>> import torch
    >>> L0Smooth(0.01)(torch.rand(3, 16, 16)).shape
    torch.Size([3, 16, 16])
    """

    def __init__(
        self,
        weight: WeightLike = 0.01,
        *,
        method: str = "splitting",
        iterations: int = 20,
        learnable: bool = False,
        backward: str = "unrolled",
    ) -> None:
        super().__init__()
        self.method = check_choice(method, "method", ("splitting",))
        self.solver = HQS(L0(weight, learnable=learnable), iterations=iterations, backward=backward)

    @property
    def weight(self) -> Any:
        """The :class:`~torchrestore.weights.Weight`; its ``value`` is the current setting."""
        return self.solver.priors[0].weight

    def forward(self, y: Tensor, *, weight: WeightLike = None) -> Tensor:
        return self.solver(y, weight=weight)

    def global_estimates(self, y: Tensor, *, weight: WeightLike = None) -> dict[str, Any]:
        return {"weight": self.solver.weights(y, given=weight)[0]}
