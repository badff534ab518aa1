"""Telling a sharp photograph from a blurred one.

On a sharp image of fine texture, a search for the kernel still returns something, and deconvolving
with that would ruin the image.
"""

import torch
from torch import Tensor

from torchrestore.noise import estimate_noise
from torchrestore.tasks.deblur.level import Level


def fine_detail(grey: Tensor) -> float:
    """Curvature over one pixel against that over four, beyond noise, in the dullest direction.

    It is 0.004 for a smooth image, and about 0.1 or more for a crisp one.
    """
    if min(grey.shape[1:]) < 16:
        return 0.0
    noise = 6 * estimate_noise(grey).square()

    def energy(down: int, across: int) -> Tensor:
        ahead, behind = (grey.roll((s * down, s * across), (1, 2)) for s in (1, -1))
        return (ahead + behind - 2 * grey)[:, 4:-4, 4:-4].square().mean() - noise

    ways = (0, 1), (1, 0), (1, 1), (1, -1)
    return min(float(energy(i, j) / energy(4 * i, 4 * j).clamp(min=1e-12)) for i, j in ways)


def streak(weights: Tensor) -> float:
    """The standard deviation of the weights along their longest direction, in pixels."""
    places = weights.nonzero().to(weights)
    if len(places) == 1:
        return 0.0
    spread = torch.cov(places.T, correction=0, aweights=weights[weights != 0])
    return float(torch.linalg.eigvalsh(spread)[-1].sqrt())


def imprint(level: Level, weights: Tensor) -> float:
    """How much of the blur's frequency response shows in the image: near 1 if it is real, else 0.

    It is the slope of the image's log spectrum on the blur's, once both are rid of the power law
    and the leading direction that a sharp scene may have as well.
    """
    edges = level.gradient(level.y) * level.observed[:, :, None]
    power = torch.fft.rfft2(edges).abs().square().sum(2)
    response = level.transfer(level.windows.bind(weights)[0](weights)).abs().square()
    down, across = torch.meshgrid(
        torch.fft.fftfreq(level.size[0]), torch.fft.rfftfreq(level.size[1]), indexing="ij"
    )
    frequency, angle = torch.hypot(down, across), 2 * torch.atan2(down, across)
    band = (frequency > 0.03) & (frequency < 0.25)
    trend = torch.stack([angle * 0 + 1, frequency.log(), angle.cos(), angle.sin()], -1)[band]
    emphasis = frequency[band].rsqrt()
    trend = torch.linalg.qr(trend * emphasis[:, None]).Q

    def ripple(spectrum: Tensor) -> Tensor:
        values = spectrum.log()[:, 0].float().cpu()[:, band] * emphasis
        return values - values @ trend @ trend.T

    seen, expected = ripple(power + 1e-12), ripple(response + 0.003)
    return float((seen * expected).sum() / expected.square().sum().clamp(min=1e-12))
