"""Total generalised variation, as TV on an image stacked with its slope field."""

import torch
from torch import Tensor

from torchrestore.operators import Basis, Gradient, Operator, SymmetricGradient
from torchrestore.operators.differences import inner
from torchrestore.priors import TV
from torchrestore.solvers import ADMM
from torchrestore.tasks.denoise.two_orders import TwoOrderDenoiser
from torchrestore.weights import WeightLike


def _stack(image: Tensor, slope: Tensor) -> Tensor:
    return torch.cat([image.unsqueeze(2), slope], 2).flatten(1, 2)


def _unstack(stack: Tensor) -> tuple[Tensor, Tensor]:
    parts = stack.unflatten(1, (-1, 3))
    return parts[:, :, 0], parts[:, :, 1:]


def _spectrum(basis: Basis, image: Tensor | float, slope: Tensor | float) -> Tensor:
    on_image = torch.arange(basis.like.shape[1], device=basis.like.device) % 3 == 0
    return torch.where(on_image[None, :, None, None], image, slope).to(basis.like)


class _Image(Operator):
    """(x, w) to x."""

    bases = exact_in = ("cosine",)

    def forward(self, x: Tensor) -> Tensor:
        return _unstack(x)[0]

    def adjoint(self, y: Tensor) -> Tensor:
        return _stack(y, torch.stack([torch.zeros_like(y)] * 2, 2))

    def spectrum(self, basis: Basis) -> Tensor:
        return _spectrum(basis, 1.0, 0.0)

    def frame(self, x: Tensor) -> Tensor:
        return self.forward(x)


class _SlopeMisfit(Operator):
    """(x, w) to ∇x - w."""

    bases = ("cosine",)

    def __init__(self) -> None:
        super().__init__()
        self.gradient = Gradient()

    @staticmethod
    def _inside(slope: Tensor) -> Tensor:
        return torch.stack([inner(slope[:, :, 0], -1), inner(slope[:, :, 1], -2)], 2)

    def forward(self, x: Tensor) -> Tensor:
        image, slope = _unstack(x)
        return self.gradient(image) - self._inside(slope)

    def adjoint(self, y: Tensor) -> Tensor:
        return _stack(self.gradient.adjoint(y), -self._inside(y))

    def spectrum(self, basis: Basis) -> Tensor:
        # Young's inequality, leaning on w, which the second term damps anyway.
        return _spectrum(basis, 1.25 * basis.laplacian(), 5.0)


class _SlopeChange(Operator):
    """(x, w) to the symmetrised derivative of w."""

    bases = ("cosine",)

    def __init__(self) -> None:
        super().__init__()
        self.derivative = SymmetricGradient()

    def forward(self, x: Tensor) -> Tensor:
        return self.derivative(_unstack(x)[1])

    def adjoint(self, y: Tensor) -> Tensor:
        return _stack(torch.zeros_like(y[:, :, 0]), self.derivative.adjoint(y))

    def spectrum(self, basis: Basis) -> Tensor:
        return _spectrum(basis, 0.0, basis.laplacian())


class TGVDenoise(TwoOrderDenoiser):
    """``argmin ½‖x - y‖² + weight · ‖∇x - w‖₁ + hessian_weight · ‖ℰw‖₁`` over x and a field w.

    Second-order TGV (Bredies, Kunisch and Pock 2010; Cho 2020, Eq. 2.7, with α₁ and α₀ as the
    weights). It keeps both edges and ramps. The arguments are those of :class:`STVDenoise`.

    >>> TGVDenoise()(torch.rand(3, 16, 16)).shape
    torch.Size([3, 16, 16])
    """

    share, ratio = 1.0, 1.0

    def __init__(
        self,
        weight: WeightLike = None,
        hessian_weight: WeightLike = None,
        *,
        iterations: int = 25,
        learnable: bool = False,
        backward: str = "unrolled",
    ) -> None:
        super().__init__(weight, hessian_weight, learnable)
        priors = [TV(operator=_SlopeMisfit()), TV(operator=_SlopeChange())]
        self.solver = ADMM(priors, iterations=iterations, backward=backward)
        self.operator = _Image()
