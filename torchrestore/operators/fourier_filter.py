"""Multiplying the Fourier transform of an image: the definition, and the same by the CPU kernel."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from torchrestore import _kernels
from torchrestore._kernels import LANES
from torchrestore._kernels.reverse import Fused

Size = tuple[int, int]
Window = tuple[int, int, int, int]

_WORTH = 12_000  # values of an image, below which calling the kernel costs more than it saves


class FourierFilter:
    """A periodic convolution on a grid, given by its transform in the layout of ``rfft2``.

    Args:
        like: An image of the kind that it will be applied to.
    """

    def __init__(self, gain: Tensor, size: Size, like: Tensor) -> None:
        self.gain, self.size = gain, size
        fused = _kernels.available(like, gain.real) and like.numel() >= _WORTH
        whole = gain.shape[-2:] == (size[0], size[1] // 2 + 1) and gain.real.dtype == like.dtype
        self.strips = _to_strips(gain) if fused and whole and gain.ndim <= 4 else None

    def __call__(
        self, x: Tensor, at: Size = (0, 0), window: Window | None = None, conjugate: bool = False
    ) -> Tensor:
        """Filter ``x``, placed ``at`` a row and column of a grid of zeros.

        Args:
            window: The top, left, height and width of the part to return; by default that of x.
            conjugate: Correlate instead, which is the adjoint.
        """
        if x.ndim == 3 and self.gain.ndim <= 3:
            return self(x[None], at, window, conjugate)[0]
        source = (*at, x.shape[-2], x.shape[-1])
        settings = self.size, source, window or source, conjugate
        if self.strips is None or not _fits(x, self.strips, *settings[:3]):
            return _plain(x, self.gain, *settings)
        return _Kernel(*settings)(x, self.strips)[0]


def _plain(
    x: Tensor, gain: Tensor, size: Size, source: Window, target: Window, conjugate: bool
) -> Tensor:
    top, left, height, width = source
    grid = F.pad(x, (left, size[1] - left - width, top, size[0] - top - height))
    gain = gain.conj().resolve_conj() if conjugate else gain
    top, left, height, width = target
    result = torch.fft.irfft2(torch.fft.rfft2(grid) * gain, s=size)
    return result[..., top : top + height, left : left + width]


def _to_strips(gain: Tensor) -> Tensor:
    """As ``(B, C, strips, H, 2, LANES)``; see ``_kernels.fourier``."""
    gain = F.pad(gain[(None,) * (4 - gain.ndim)], (0, -gain.shape[-1] % LANES))
    parts = (gain.real, gain.imag) if gain.is_complex() else (gain, torch.zeros_like(gain))
    return torch.stack([part.unflatten(3, (-1, LANES)).transpose(2, 3) for part in parts], 4)


def _fits(x: Tensor, strips: Tensor, size: Size, *windows: Window) -> bool:
    if not _kernels.available(x) or x.ndim != 4 or not x.numel() or x.dtype != strips.dtype:
        return False
    from torchrestore._kernels import fourier

    shared = all(n in (1, m) for n, m in zip(strips.shape[:2], x.shape[:2], strict=True))
    return shared and fourier.fits(size, strips.detach().numpy().dtype, *windows)


class _Kernel(Fused):
    """Takes the image, and the gain in strips."""

    def __init__(self, size: Size, source: Window, target: Window, conjugate: bool) -> None:
        self.size, self.source, self.target, self.conjugate = size, source, target, conjugate

    def saved(self, inputs: Sequence[Tensor]) -> Sequence[Tensor]:
        x, strips = inputs
        # The result is linear in x, so only the gain's gradient needs it.
        return inputs if strips.requires_grad else (x.new_zeros(()).expand_as(x), strips)

    def plain(self, *inputs: Tensor) -> list[Tensor]:
        x, strips = inputs
        parts = strips.permute(4, 0, 1, 3, 2, 5).flatten(-2)[..., : self.size[1] // 2 + 1]
        gain = torch.complex(parts[0], parts[1])
        return [_plain(x, gain, self.size, self.source, self.target, self.conjugate)]

    def forward(self, *inputs: Tensor) -> list[Tensor]:
        return [self._filter(inputs[0], inputs[1], None, back=False)[0]]

    def backward(
        self, inputs: Sequence[Tensor], gradients: Sequence[Tensor], needed: Sequence[bool]
    ) -> list[Tensor | None]:
        x, strips = inputs
        to_x, products = self._filter(gradients[0], strips, x if needed[1] else None, back=True)
        if products is None:
            return [to_x, None]
        to_gain = torch.from_numpy(products).reshape(*x.shape[:2], *strips.shape[2:])
        # Each frequency stands for its mirror image too, but for those that are their own.
        height, width = self.size
        frequency = torch.arange(LANES * strips.shape[2]).reshape(-1, 1, 1, LANES)
        share = (1 + (2 * frequency % width > 0)).to(x) / (4 * height * width)
        sign = x.new_tensor([[1], [-1 if self.conjugate else 1]])
        return [to_x, to_gain.sum_to_size(strips.shape) * (share * sign)]

    def _filter(
        self, x: Tensor, strips: Tensor, other: Tensor | None, back: bool
    ) -> tuple[Tensor, Any]:
        from torchrestore._kernels import fourier, runtime

        source, target = (self.target, self.source) if back else (self.source, self.target)
        result = runtime.empty(x, (*x.shape[:2], *target[2:]))
        gain = runtime.array(strips).reshape(-1, *strips.shape[2:4], 2 * LANES)
        which = np.arange(len(gain)).reshape(strips.shape[:2]) + np.zeros(x.shape[:2], np.int64)
        products = fourier.convolve(
            fourier.Placed(runtime.array(x.flatten(0, 1)), source),
            fourier.Placed(runtime.array(result.flatten(0, 1)), target),
            self.size,
            fourier.Gain(gain, which.ravel(), self.conjugate != back),
            None if other is None else runtime.array(other.flatten(0, 1)),
        )
        return result, products
