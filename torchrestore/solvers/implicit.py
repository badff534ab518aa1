"""Gradients of a fixed point, with memory that does not grow with the iteration count."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from torchrestore.layer import full_precision
from torchrestore.reductions import per_image

State = tuple[Tensor, ...]
Step = Callable[[State], State]
Adjoint = Callable[[State], State]


def attach(step: Step, fixed_point: State, adjoint: Adjoint) -> State:
    """Return ``fixed_point`` with the gradient that ``state = step(state)`` implies.

    ``adjoint`` solves ``λ = g + Jᵀλ`` for the Jacobian J of ``step``. Only one step is recorded.
    """
    return _Attach.apply(adjoint, fixed_point, *step(fixed_point))


class _Attach(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, adjoint: Adjoint, fixed_point: State, *stepped: Tensor) -> State:
        ctx.adjoint = adjoint
        return tuple(tensor.detach() for tensor in fixed_point)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        with full_precision(gradients[0]):
            return None, None, *ctx.adjoint(gradients)


def solve_adjoint(
    step: Step,
    fixed_point: State,
    gradients: State,
    counts: Tensor,
    momentum: Callable[[int], float],
) -> State:
    """Iterate ``λ = g + Jᵀλ``, for each image as often as its forward pass iterated."""
    with torch.enable_grad():
        point = tuple(tensor.detach().requires_grad_() for tensor in fixed_point)
        stepped = step(point)
    current = ahead = gradients
    fewest = int(counts.min())
    for k in range(int(counts.max())):
        pulled = torch.autograd.grad(stepped, point, ahead, retain_graph=True, allow_unused=True)
        new = tuple(g if p is None else g + p for g, p in zip(gradients, pulled, strict=True))
        if k >= fewest:
            new = select(k < counts, new, current)
        beta = momentum(k)
        pairs = zip(new, current, strict=True)
        ahead = tuple(torch.lerp(old, now, 1 + beta) for now, old in pairs) if beta else new
        current = new
    return current


def select(mask: Tensor, chosen: State, other: State) -> State:
    """Per image, the state ``chosen`` where ``mask`` holds and ``other`` elsewhere."""
    return tuple(torch.where(per_image(mask, a), a, b) for a, b in zip(chosen, other, strict=True))
