"""Deconvolution with a known kernel."""

from typing import Any

from torch import Tensor

from torchrestore.checks import check_choice
from torchrestore.layer import Layer, batched
from torchrestore.noise import profile_noise, units_of
from torchrestore.operators import Blur
from torchrestore.priors import STV, TV, HessianTV, HyperLaplacian, Prior
from torchrestore.solvers import ADMM
from torchrestore.tiling import in_tiles
from torchrestore.units import LevelsLike
from torchrestore.weights import Weight, WeightLike

_TILE = 896  # larger arrays leave the cache, and cost twice as much per pixel

PRIORS = {
    "tv+hessian": (TV, HessianTV),
    "tv": (TV,),
    "stv": (STV,),
    "hyper-laplacian": (HyperLaplacian,),
}


class Deconvolve(Layer):
    """``argmin ½‖kernel ⊛ x - y‖² + weight · prior(x)``, with the scene beyond the frame unknown.

    Krishnan and Fergus 2009 is ``prior="hyper-laplacian"``, with ``weight = 1 / λ``. With a named
    prior, an image above about 1.6 megapixels is solved in overlapping tiles.

    Args:
        weight: A number, one value per image, a map, or ``None`` to choose it from the noise and
            the kernel.
        prior: ``"tv+hessian"`` (TV + TV², the second at half the weight), ``"tv"``, ``"stv"``,
            ``"hyper-laplacian"``, or any :class:`~torchrestore.priors.Prior`.
        iterations: The number of ADMM steps.
        boundary: See :class:`~torchrestore.operators.Blur`.
        learnable: Make the weight a positive parameter.
        backward: See :class:`~torchrestore.solvers.Solver`.

    >>> import torch
    >>> Deconvolve()(torch.rand(3, 32, 32), torch.ones(5, 5) / 25).shape
    torch.Size([3, 32, 32])
    """

    def __init__(
        self,
        weight: WeightLike = None,
        *,
        prior: str | Prior = "tv+hessian",
        iterations: int = 12,
        boundary: str = "unobserved",
        learnable: bool = False,
        backward: str = "unrolled",
    ) -> None:
        super().__init__()
        if isinstance(prior, str):
            priors: list[Prior] = [kind() for kind in PRIORS[check_choice(prior, "prior", PRIORS)]]
        else:
            priors = [prior]
        # A low penalty lets the unobserved margin settle in few steps.
        self.solver = ADMM(priors, iterations=iterations, backward=backward, threshold=0.08)
        self.weight = Weight(weight, learnable=learnable)
        self.boundary = check_choice(boundary, "boundary", ("unobserved", "periodic"))
        # A prior of the caller's may hold a reference, or look at the whole image.
        self.tiles = isinstance(prior, str) and boundary == "unobserved"

    @batched("y")
    def forward(
        self,
        y: Tensor,
        kernel: Tensor,
        *,
        weight: WeightLike = None,
        data_weight: WeightLike = None,
        levels: LevelsLike = None,
    ) -> Tensor:
        """Deblur ``y``. ``data_weight`` is the confidence in each pixel; 0 ignores it."""
        blur = Blur(kernel, self.boundary)
        found = self.global_estimates(
            y, kernel, weight=weight, data_weight=data_weight, levels=levels
        )

        def solve(part: Tensor, first: Tensor, confidence: WeightLike) -> Tensor:
            weights = [first, first / 2][: len(self.solver.priors)]
            return self.solver(
                part, blur, weight=weights, data_weight=confidence, levels=found["levels"]
            )

        first, overlap = found["weight"], max(64, 4 * max(kernel.shape[-2:]))
        tile = max(_TILE, 8 * overlap)
        if self.tiles and y.shape[2] * y.shape[3] > 2 * tile**2:
            return in_tiles(solve, y, first, data_weight, tile=tile, overlap=overlap)
        return solve(y, first, data_weight)

    def global_estimates(
        self,
        y: Tensor,
        kernel: Tensor,
        *,
        weight: WeightLike = None,
        data_weight: WeightLike = None,
        levels: LevelsLike = None,
    ) -> dict[str, Any]:
        prior, blur = self.solver.priors[0], Blur(kernel, self.boundary)
        automatic = weight is None and self.weight.automatic and prior.weight.automatic
        noise = profile_noise(y, data_weight) if automatic else None

        def from_noise() -> Tensor:
            assert noise is not None
            share = blur.weight_factor(y) / len(self.solver.priors) ** 1.2
            return share * prior.weight_for_noise(noise.under_blur, noise.units, y)

        chosen = self.weight(y, weight, lambda: prior.weight(y, choose=from_noise))
        return {"weight": chosen, "levels": units_of(y, levels, noise, data_weight).levels}
