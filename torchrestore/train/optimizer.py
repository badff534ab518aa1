"""Muon for matrices and Adam for the rest, in one optimiser."""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor


class Muon(torch.optim.Optimizer):
    """Orthogonalised momentum (Jordan et al. 2024), which trains small networks in fewer steps.

    torch's own takes 2-D weights only, and needs a second optimiser for the others. Steps are
    scaled to Adam's typical size (Liu et al. 2025), so that one learning rate serves both.
    """

    def __init__(self, parameters: Iterable[Tensor], lr: float) -> None:
        super().__init__(parameters, {"lr": lr})

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        with torch.enable_grad():
            loss = None if closure is None else closure()
        for group in self.param_groups:
            for parameter in group["params"]:
                if parameter.grad is not None:
                    parameter.sub_(self._direction(parameter, parameter.grad), alpha=group["lr"])
        return loss

    def _direction(self, parameter: Tensor, gradient: Tensor) -> Tensor:
        state = self.state[parameter]
        if not state:
            state.update(step=0, mean=torch.zeros_like(parameter))
        state["step"] += 1
        mean = state["mean"].lerp_(gradient, 0.1)
        if parameter.ndim >= 2 and min(len(parameter), parameter[0].numel()) >= 8:
            matrix = gradient.lerp(mean, 0.9).flatten(1)
            return _orthogonalise(matrix).reshape(parameter.shape) * (
                0.2 * max(matrix.shape) ** 0.5
            )
        square = state.setdefault("square", torch.zeros_like(parameter)).lerp_(gradient**2, 0.01)
        spread = (square / (1 - 0.99 ** state["step"])).sqrt() + 1e-12
        return mean / (1 - 0.9 ** state["step"]) / spread


def _orthogonalise(matrix: Tensor) -> Tensor:
    """Push all singular values near 1, by a quintic Newton-Schulz iteration."""
    tall = len(matrix) > matrix.shape[1]
    x = matrix.T if tall else matrix
    x = x / (x.norm() + 1e-20)
    # The iteration is linear in x, so it can run on the small Gram matrix.
    gram = x @ x.T
    total = identity = torch.eye(len(x), dtype=x.dtype, device=x.device)
    for _ in range(5):
        factor = 3.4445 * identity + torch.addmm(gram, gram, gram, beta=-4.775, alpha=2.0315)
        total, gram = factor @ total, factor @ gram @ factor
    return (total @ x).T if tall else total @ x
