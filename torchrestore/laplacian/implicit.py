"""Gradients of x = L⁻¹ b, by one more solve with the same L."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

from torchrestore.laplacian.graph import Graph

Function = TypeVar("Function", bound=Callable[..., Any])
Inverse = Callable[[Tensor], Tensor]


def not_compiled(function: Function) -> Function:
    """Make ``torch.compile`` call ``function`` as it is, without loading the compiler otherwise."""

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        run = torch.compiler.disable(function) if torch.compiler.is_compiling() else function
        return run(*args, **kwargs)

    return cast(Function, call)


def differentiable_solve(
    inverse: Inverse, graph: Graph, sides: Tensor, solution: Tensor | None = None
) -> Tensor:
    """``inverse(sides)`` for ``(k, n)`` sides, tied to them and to the weights of ``graph``.

    With λ = L⁻¹ ∂/∂x, the gradients are λ for b, -λ·x for U and -Dλ·Dx for W. Pass ``solution``
    if it is known already.
    """
    return _Solve.apply(inverse, [solution], sides, *graph)


def symmetric_solve(inverse: Inverse, rhs: Tensor) -> Tensor:
    """``inverse(rhs)`` for any symmetric matrix that is a constant."""
    return _Solve.apply(inverse, [None], rhs)


class _Solve(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, inverse: Inverse, known: list[Tensor | None], sides: Tensor, *graph: Tensor
    ) -> Tensor:
        x = inverse(sides) if known[0] is None else known[0]
        ctx.inverse, ctx.dtype = inverse, sides.dtype
        ctx.save_for_backward(*([x, *graph] if graph else []))
        return x

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        if len(ctx.needs_input_grad) == 3:
            return None, None, symmetric_solve(ctx.inverse, gradient)
        x, *fields = ctx.saved_tensors
        graph = Graph(*fields)
        adjoint = differentiable_solve(ctx.inverse, graph, gradient)
        for_weight = for_data = None
        if ctx.needs_input_grad[4]:
            for_weight = -(graph.differences(adjoint) * graph.differences(x)).sum(0)
        if ctx.needs_input_grad[5]:
            for_data = -(adjoint * x).sum(0)
        return None, None, adjoint.to(ctx.dtype), None, for_weight, for_data
