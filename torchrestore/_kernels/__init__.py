"""Compiled CPU loops. Import the submodules where they are used: they load numba."""

import contextlib
import contextvars
from collections.abc import Iterator

import torch
from torch import Tensor
from torch.autograd import forward_ad

Stencil = tuple[tuple[float, tuple[tuple[int, int, int, int], ...]], ...]
"""For each component, a scale and up to four taps: plane, rows down, columns across, whole factor.

A component is 0 wherever one of its taps would leave the image.
"""

BALL, HARD, QUADRATIC, NUCLEAR, EVERYTHING = range(5)
"""The proxes that the kernels know: of a length, a count, a square, singular values, and to 0."""

LANES = 16
"""How many numbers the kernels work on at once."""

_enabled = contextvars.ContextVar("fused_kernels", default=True)


@contextlib.contextmanager
def switched(on: bool) -> Iterator[None]:
    token = _enabled.set(on)
    try:
        yield
    finally:
        _enabled.reset(token)


def plain_pytorch() -> contextlib.AbstractContextManager[None]:
    """Run the plain PyTorch definition of each method, even where a fused CPU kernel exists."""
    return switched(False)


def available(*tensors: Tensor) -> bool:
    """Whether NumPy code may read these tensors: on the CPU, and with nothing tracing them."""
    if torch.compiler.is_compiling() or torch._C._are_functorch_transforms_active():
        return False
    if torch.jit.is_tracing() or forward_ad._current_level >= 0:
        return False
    return _enabled.get() and all(
        tensor.is_cpu
        and tensor.dtype in (torch.float32, torch.float64)
        and not torch._C._functorch.is_legacy_batchedtensor(tensor)
        for tensor in tensors
    )


def usable(*tensors: Tensor) -> bool:
    """Whether a kernel with no backward pass may replace PyTorch on these tensors."""
    if not available(*tensors):
        return False
    return not (torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors))
