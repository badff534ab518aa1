"""Unrolled solvers with a learned prior."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from torchrestore.checks import check_channels
from torchrestore.layer import Layer, batched
from torchrestore.learned.networks import LumaChromaNet
from torchrestore.noise import MIN_BLUR_NOISE, estimate_noise, visible_noise
from torchrestore.operators import Blur
from torchrestore.operators.base import Map
from torchrestore.priors import TV, PlugAndPlay, Prior
from torchrestore.solvers import ADMM, HQS, Solver
from torchrestore.solvers.implicit import State
from torchrestore.solvers.problem import Problem, is_uniform
from torchrestore.weights import WeightLike, as_weight


def _noise_level(y: Tensor, sigma: WeightLike, estimate: Map = estimate_noise) -> Tensor:
    check_channels(y, (1, 3), "y")
    return as_weight(estimate(y) if sigma is None else sigma, y[:, :1], "sigma")


class _SpinningProximalGradient(Solver):
    """``x ← x + relaxation · (prox(x + step · (y - x)) - x)``, with both factors learned per step.

    Every other prox sees the image turned and moved by a pixel, so that the errors of a network
    with strides average out (cycle spinning; Coifman and Donoho 1995).
    """

    def __init__(self, prior: Prior, iterations: int) -> None:
        super().__init__(
            prior,
            iterations=iterations,
            fidelity=None,
            backward="unrolled",
            tol=None,
            per_iteration=False,
        )
        # The first step is the plain prox of y. The others start as a running mean.
        self.steps = nn.Parameter(torch.full((iterations - 1,), 0.9))
        self.relaxations = nn.Parameter(1 / torch.arange(2.0, iterations + 1))

    def plan(self, problem: Problem) -> Problem:
        return problem

    def init(self, plan: Problem) -> State:
        return (plan.start,)

    def step(self, plan: Problem, state: State, k: int) -> State:
        (x,), (term,) = state, plan.priors
        if k == 0:
            return (term.function.prox(x, term.weight),)
        step, relaxation = self.steps[k - 1].to(x), self.relaxations[k - 1].to(x)
        target, weight = x - step * plan.data.field(x), step.square() * term.weight
        if k % 2:
            weight = weight if is_uniform(weight) else _spin(weight)
            z = term.function.prox(_spin(target), weight).mT[..., 1:, 1:].flip(-1)
        else:
            z = term.function.prox(target, weight)
        return (torch.lerp(x, z, relaxation),)


def _spin(x: Tensor) -> Tensor:
    return F.pad(x.flip(-1), (1, 0, 1, 0), "replicate").mT


class LearnedDenoise(Layer):
    """Unrolled proximal gradient steps whose prox is a small network, trained end to end.

    The steps share the network, and each learns its own length and relaxation.
    ``tr.pretrained("denoise")`` is this layer with trained weights.

    Args:
        iterations: The number of steps.
        widths: See :class:`LumaChromaNet`.

    >>> LearnedDenoise()(torch.rand(3, 16, 16), sigma=0.1).shape
    torch.Size([3, 16, 16])
    """

    def __init__(self, iterations: int = 2, widths: Sequence[int] = (48, 64, 64)) -> None:
        super().__init__()
        self.solver = _SpinningProximalGradient(PlugAndPlay(LumaChromaNet(widths)), iterations)

    @batched("y", autocast=True)
    def forward(self, y: Tensor, sigma: WeightLike = None) -> Tensor:
        """``sigma`` is the noise level: a number, one per image, a map, or ``None`` to estimate."""
        return self.solver(y, weight=_noise_level(y, sigma, visible_noise).square())

    def global_estimates(self, y: Tensor, sigma: WeightLike = None) -> dict[str, Any]:
        return {"sigma": _noise_level(y, None, visible_noise)} if sigma is None else {}


class LearnedDeconvolve(Layer):
    """Half-quadratic splitting with :class:`LearnedDenoise`'s prior, after a short TV solve.

    ``tr.pretrained("deconvolve")`` is this layer with trained weights.

    >>> LearnedDeconvolve()(torch.rand(3, 16, 16), torch.ones(3, 3) / 9).shape
    torch.Size([3, 16, 16])
    """

    def __init__(self, iterations: int = 4, widths: Sequence[int] = (48, 64, 64)) -> None:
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
