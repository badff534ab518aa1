"""Unrolled solvers with a learned prior."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchrestore.checks import check_channels
from torchrestore.layer import Layer, batched
from torchrestore.learned.networks import LumaChromaNet
from torchrestore.noise import MIN_BLUR_NOISE, estimate_noise
from torchrestore.operators import Blur
from torchrestore.priors import TV, PlugAndPlay
from torchrestore.solvers import ADMM, HQS
from torchrestore.weights import WeightLike, as_weight


def _noise_level(y: Tensor, sigma: WeightLike) -> Tensor:
    check_channels(y, (1, 3), "y")
    return as_weight(estimate_noise(y) if sigma is None else sigma, y[:, :1], "sigma")


class LearnedDenoise(Layer):
    """Half-quadratic splitting whose prox is a small network, trained end to end.

    The steps share the network, and each learns its own weight and penalty.
    ``tr.pretrained("denoise")`` is this layer with trained weights.

    Args:
        iterations: The number of steps.
        widths: See :class:`LumaChromaNet`.

    >>> LearnedDenoise()(torch.rand(3, 16, 16), sigma=0.1).shape
    torch.Size([3, 16, 16])
    """

    def __init__(self, iterations: int = 2, widths: Sequence[int] = (32, 64, 96)) -> None:
        super().__init__()
        prior = PlugAndPlay(LumaChromaNet(widths))
        growth = 50 ** (1 / max(iterations - 1, 1))
        self.solver = HQS(
            prior, iterations=iterations, penalty=1.0, growth=growth, per_iteration=True
        )
        # The noise that is left after the first step is about half of what there was.
        assert self.solver.log_weight_gain is not None
        with torch.no_grad():
            steps = torch.arange(iterations)[:, None]
            self.solver.log_weight_gain.copy_(torch.log(growth**steps / (steps + 1) ** 2))

    @batched("y", autocast=True)
    def forward(self, y: Tensor, sigma: WeightLike = None) -> Tensor:
        """``sigma`` is the noise level: a number, one per image, a map, or ``None`` to estimate."""
        return self.solver(y, weight=_noise_level(y, sigma).square())

    def global_estimates(self, y: Tensor, sigma: WeightLike = None) -> dict[str, Any]:
        return {"sigma": _noise_level(y, None)} if sigma is None else {}


class LearnedDeconvolve(Layer):
    """:class:`LearnedDenoise`'s solver with a blur operator, started from a short TV solve.

    ``tr.pretrained("deconvolve")`` is this layer with trained weights.

    >>> LearnedDeconvolve()(torch.rand(3, 16, 16), torch.ones(3, 3) / 9).shape
    torch.Size([3, 16, 16])
    """

    def __init__(self, iterations: int = 4, widths: Sequence[int] = (32, 64, 96)) -> None:
        super().__init__()
        self.rough = ADMM(TV(), iterations=6)
        self.solver = HQS(
            PlugAndPlay(LumaChromaNet(widths)),
            iterations=iterations,
            penalty=0.015,
            growth=8 ** (1 / max(iterations - 1, 1)),
            per_iteration=True,
            cg_iterations=2,
        )

    @batched("y", autocast=True)
    def forward(self, y: Tensor, kernel: Tensor, sigma: WeightLike = None) -> Tensor:
        """Deblur ``y``. ``sigma`` is its noise level, estimated if ``None``."""
        blur = Blur(kernel)
        level = _noise_level(y, sigma).clamp(min=MIN_BLUR_NOISE)
        factor = blur.weight_factor(y).reshape(-1, 1, 1, 1)
        weight = factor * self.rough.priors[0].automatic_weight(level, y)
        start = self.rough.estimate(y, blur, weight=weight).latent
        # Only the ratio, σ², fixes the objective. The split sets how hard each step denoises.
        relative = level / 0.01
        return self.solver(
            y, blur, start=start, weight=5e-5 * relative**1.1, data_weight=relative**-0.9
        )

    def global_estimates(
        self, y: Tensor, kernel: Tensor, sigma: WeightLike = None
    ) -> dict[str, Any]:
        return {"sigma": _noise_level(y, None)} if sigma is None else {}
