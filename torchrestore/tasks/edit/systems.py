"""The linear systems of gradient-domain editing, each sent to the fastest solver that fits."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchrestore import _kernels
from torchrestore.laplacian import solve_grid
from torchrestore.operators import Gradient, solve_screened_poisson
from torchrestore.tasks.edit.masks import both_ends


class SymmetricSolve(torch.autograd.Function):
    """``inverse(rhs)`` for a symmetric matrix, whose gradient is the same solve."""

    @staticmethod
    def forward(ctx: Any, inverse: Callable[[Tensor], Tensor], rhs: Tensor) -> Tensor:
        ctx.inverse = inverse
        return inverse(rhs)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[None, Tensor]:
        return None, SymmetricSolve.apply(ctx.inverse, gradient)


def integrate(field: Tensor, data_weight: Tensor, weight: Tensor, mask: Tensor | None) -> Tensor:
    """``argmin Σ data_weight · d² + Σ weight · (∇d - field)²``, with d = 0 outside ``mask``.

    ``weight`` has the axes of ``field``. What nothing anchors gets zero mean.
    """
    rhs = Gradient().adjoint(weight * field)
    uniform = weight.shape[1:].numel() == data_weight.shape[1:].numel() == 1
    if uniform and mask is None:
        return solve_screened_poisson(rhs, data_weight, weight[:, 0])
    if mask is None:
        return _on_grid(rhs, data_weight, weight)
    plain = uniform and _kernels.available(rhs) and _kernels.usable(data_weight, weight)
    if plain and bool((data_weight == 0).all() & (weight > 0).all()):
        rhs = rhs / weight[:, 0]
        return torch.cat(
            [_membrane(*pair) for pair in zip(rhs.split(1), mask.split(1), strict=True)]
        )
    return _masked(rhs, data_weight, weight, mask)


def _on_grid(rhs: Tensor, data_weight: Tensor, weight: Tensor) -> Tensor:
    across, down = weight.expand(-1, -1, 2, *rhs.shape[-2:]).unbind(2)
    return solve_grid(rhs, data_weight, across[..., :-1], down[..., :-1, :])


def _masked(rhs: Tensor, data_weight: Tensor, weight: Tensor, mask: Tensor) -> Tensor:
    """An edge that leaves the region becomes a data weight on its inner end."""
    free = mask.to(rhs.dtype)
    steps = Gradient()(free)
    leak = Gradient().adjoint(weight * steps) * free
    return _on_grid(rhs * free, data_weight + leak + (1 - free), weight * both_ends(free)) * free


def _membrane(rhs: Tensor, mask: Tensor) -> Tensor:
    """One image's Dirichlet problem at unit weights, by the compiled multigrid."""
    if bool(mask.all()):
        return solve_screened_poisson(rhs, 0.0)
    from torchrestore._kernels import dirichlet
    from torchrestore._kernels.runtime import array, empty, run_parallel

    hierarchy = dirichlet.levels(array(mask)[0, 0], array(rhs[..., :0]).dtype)
    tol = 2e-4 if rhs.dtype == torch.float32 else 1e-10

    def inverse(sides: Tensor) -> Tensor:
        sides, result, done = torch.where(mask, sides, 0), empty(sides), []
        run_parallel(
            lambda side, x: done.append(dirichlet.solve(hierarchy, side, x, tol)),
            list(zip(array(sides)[0], array(result)[0], strict=True)),
        )
        one = sides.new_ones(1, 1, 1, 1, 1)
        return result if all(done) else _masked(sides, 0 * one[0], one, mask)

    return SymmetricSolve.apply(inverse, rhs)
