"""Recording a kernel for autograd, with plain PyTorch for whatever its reverse pass cannot do."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchrestore._kernels import available, plain_pytorch


class Fused:
    """A function of tensors, three times over. A subclass holds its settings."""

    def plain(self, *inputs: Tensor) -> Sequence[Tensor]:
        """The definition, which serves second derivatives and batched gradients."""
        raise NotImplementedError

    def forward(self, *inputs: Tensor) -> Sequence[Tensor]:
        raise NotImplementedError

    def backward(
        self, inputs: Sequence[Tensor], gradients: Sequence[Tensor], needed: Sequence[bool]
    ) -> Sequence[Tensor | None]:
        raise NotImplementedError

    def saved(self, inputs: Sequence[Tensor]) -> Sequence[Tensor]:
        """What the backward pass gets for the inputs."""
        return inputs

    def __call__(self, *inputs: Tensor) -> tuple[Tensor, ...]:
        if torch.is_grad_enabled() and any(tensor.requires_grad for tensor in inputs):
            return _Recorded.apply(self, *inputs)
        return tuple(self.forward(*inputs))


class _Recorded(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, function: Fused, *inputs: Tensor) -> tuple[Tensor, ...]:
        ctx.function = function
        ctx.save_for_backward(*function.saved(inputs))
        return tuple(function.forward(*inputs))

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        inputs, needed, again = ctx.saved_tensors, ctx.needs_input_grad[1:], torch.is_grad_enabled()
        if not again and available(*gradients):
            return None, *ctx.function.backward(inputs, gradients, needed)
        with torch.enable_grad(), plain_pytorch():
            # Through views, so that an input that was computed from another is not counted twice.
            views = [
                tensor.view_as(tensor).requires_grad_() if need else tensor
                for tensor, need in zip(inputs, needed, strict=True)
            ]
            pairs = zip(ctx.function.plain(*views), gradients, strict=True)
            outputs, seeds = zip(*[pair for pair in pairs if pair[0].requires_grad], strict=True)
            wanted = [view for view, need in zip(views, needed, strict=True) if need]
            found = iter(
                torch.autograd.grad(outputs, wanted, seeds, create_graph=again, allow_unused=True)
            )
        return None, *[next(found) if need else None for need in needed]


class Linear(torch.autograd.Function):
    """``kernel(x)``, whose gradient is ``adjoint`` of the result's. Nothing is saved."""

    @staticmethod
    def forward(
        ctx: Any, x: Tensor, kernel: Callable[[Tensor], Tensor], adjoint: Callable[[Tensor], Tensor]
    ) -> Tensor:
        ctx.adjoint = adjoint
        return kernel(x)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return ctx.adjoint(gradient), None, None
