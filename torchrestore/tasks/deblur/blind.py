"""Deconvolution with an unknown kernel."""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from torchrestore.checks import check_choice, check_count, check_min_size
from torchrestore.filters import maximum_filter, window_sum
from torchrestore.layer import batched
from torchrestore.operators import Gradient
from torchrestore.operators.base import Map
from torchrestore.tasks.deblur.deconvolve import Deconvolve
from torchrestore.tasks.deblur.kernel_search import REFINE, search
from torchrestore.tasks.estimator import Estimator
from torchrestore.weights import Weight, WeightLike

_CLIPPED = 0.985


class Deblurred(NamedTuple):
    """What :meth:`BlindDeconvolve.estimate` returns."""

    image: Tensor
    kernel: Tensor
    """Shape ``(B, size, size)``. It sums to 1, and is one bright pixel if no blur was found."""


class BlindDeconvolve(Estimator):
    """``argmin_{x, k} ½‖k ⊛ x - y‖² + prior(∇x)`` with ``k ≥ 0, Σk = 1`` (Krishnan 2013, ch. 5).

    The kernel is estimated from coarse to fine, on the best region of a large photograph, and
    handed to :class:`Deconvolve`. Clipped highlights are left out of both steps. An image in which
    no blur is found comes back as it is. An estimated kernel is a constant in the backward pass.

    Args:
        kernel_size: The side of the kernel: odd, and somewhat more than the longest streak.
        prior: For the estimate: ``"l0"`` (Xu et al. 2013), or the thesis's ``"l1l2"``.
        deconvolve: The :class:`Deconvolve` that recovers the image, if not the default one.
        weight, learnable, backward: Those of the default :class:`Deconvolve`.

    >>> result = BlindDeconvolve(7).estimate(torch.rand(3, 32, 32))
    >>> result.image.shape, result.kernel.shape
    (torch.Size([3, 32, 32]), torch.Size([7, 7]))
    """

    def __init__(
        self,
        kernel_size: int = 31,
        *,
        prior: str = "l0",
        deconvolve: Deconvolve | None = None,
        weight: WeightLike = None,
        learnable: bool = False,
        backward: str = "unrolled",
    ) -> None:
        super().__init__()
        self.kernel_size = check_kernel_size(kernel_size)
        self.prior = check_choice(prior, "prior", REFINE)
        if deconvolve is None:
            deconvolve = Deconvolve(weight, learnable=learnable, backward=backward)
        elif weight is not None or learnable or backward != "unrolled":
            raise ValueError("with your own deconvolve, give weight, learnable and backward to it")
        self.deconvolve = deconvolve

    @property
    def weight(self) -> Weight:
        return self.deconvolve.weight

    @batched("y")
    def estimate(
        self, y: Tensor, *, kernel: Tensor | None = None, weight: WeightLike = None
    ) -> Deblurred:
        """``kernel`` replaces the estimate, and ``weight`` is that of :class:`Deconvolve`."""
        kernel = self.find_kernel(y) if kernel is None else kernel
        x = self.deconvolve(y, kernel, weight=weight, data_weight=unclipped(y))
        kernel = kernel.to(y).reshape(-1, *kernel.shape[-2:]).expand(len(y), -1, -1)
        return Deblurred(torch.where(is_still(kernel), y, x), kernel)

    @batched("y")
    def find_kernel(self, y: Tensor) -> Tensor:
        """The kernel alone, shape ``(B, size, size)``."""
        size = self.kernel_size
        check_min_size(y, 2 * size, f"BlindDeconvolve with kernel_size={size}")
        regions = [best_region(image, max(448, 8 * size)) for image in y.detach()]
        return torch.cat([search(r, clipped(r), size, self.prior, _Uniform) for r in regions])

    def global_estimates(
        self, y: Tensor, *, kernel: Tensor | None = None, weight: WeightLike = None
    ) -> dict[str, Any]:
        kernel = self.find_kernel(y) if kernel is None else kernel
        return {"kernel": kernel} | self.deconvolve.global_estimates(y, kernel, weight=weight)

    def extra_repr(self) -> str:
        return f"kernel_size={self.kernel_size}, prior={self.prior!r}"


class _Uniform:
    """One window, whose kernel is the weights."""

    uniform = True

    def __init__(self, size: tuple[int, int], scale: float, side: int) -> None:
        self.shape, self.side = (1, side, side), side

    def cut(self, image: Tensor) -> Tensor:
        return image[None]

    def core(self, like: Tensor) -> Tensor:
        return torch.ones_like(like)

    def bind(self, weights: Tensor) -> tuple[Map, Map]:
        return lambda values: values[None], lambda kernels: kernels[0]


def check_kernel_size(size: int) -> int:
    if check_count(size, "kernel_size", at_least=3) % 2 == 0:
        raise ValueError(f"kernel_size must be odd, not {size}")
    return size


def clipped(y: Tensor) -> Tensor:
    """1 where any channel stands at white. Values above 1 show that it was not cut off there."""
    return ((y >= _CLIPPED) & (y <= 1)).any(-3, keepdim=True).to(y.dtype)


def unclipped(y: Tensor) -> Tensor:
    """A data weight that ignores each channel's clipped values and their rim."""
    white = (y >= _CLIPPED) & (y <= 1)
    # A little weight stays, which holds the inside of a wide highlight at white.
    return 1 - 0.999 * maximum_filter(white.to(y.dtype), 1)


def is_still(kernel: Tensor) -> Tensor:
    """Whether each image's weights are all on the middle pose, shape ``(B, 1, 1, 1)``."""
    flat = kernel.flatten(1)
    still = (flat[:, flat.shape[1] // 2] == 1) & (flat.count_nonzero(1) == 1)
    return still.reshape(-1, 1, 1, 1)


def best_region(y: Tensor, side: int) -> Tensor:
    """The square of ``(C, H, W)`` with the most unclipped edges in its weakest direction.

    Edges that all run one way say nothing of the blur along them, and fine texture misleads.
    """
    height, width = y.shape[1:]
    if height * width <= 1.3 * side**2:
        return y
    step = min(4, height, width)
    small = F.avg_pool2d(y, step).mean(0, keepdim=True).nan_to_num(0, 0, 0)
    usable = 1 - maximum_filter(F.max_pool2d(clipped(y), step), 4)
    across, down = (Gradient()(small)[0] * usable).unbind(0)
    # Neighbouring gradients cancel in texture, and add up along a true edge (Xu and Jia 2010).
    across, down = window_sum(torch.stack([across, down]), 1, margin=1)
    tensor = torch.stack([across * across, across * down, down * down])
    window = min(side, height) // step, min(side, width) // step
    xx, xy, yy = F.avg_pool2d(tensor, window, 8)
    weakest = xx + yy - torch.hypot(xx - yy, 2 * xy)
    top, left = (8 * step * n for n in divmod(int(weakest.argmax()), weakest.shape[1]))
    return y[:, top : top + side, left : left + side]
