"""Hazy pictures with a known truth, for the demo, the tests and the benchmarks."""

import torch
from torch import Tensor

from torchrestore.tasks.dehaze.model import add_haze

_LAMPS = ((1.0, 0.6, 0.2), (0.3, 0.6, 1.0), (1.0, 0.3, 0.25), (0.5, 1.0, 0.6))


def _ramp(x: Tensor, top: float, bottom: float) -> Tensor:
    return torch.linspace(top, bottom, x.shape[-2]).to(x)[:, None]


def day_haze(x: Tensor) -> Tensor:
    """A colour image under a transmission from 0.3 at the top to 0.9 at the bottom."""
    return add_haze(x, _ramp(x, 0.3, 0.9), x.new_tensor([0.85, 0.87, 0.9])[:, None, None])


def underwater(x: Tensor) -> Tensor:
    """A colour image in green water, from 5 m away at the top to 2 m at the bottom."""
    attenuation, light = x.new_tensor([[0.35, 0.14, 0.18], [0.15, 0.6, 0.55]])[..., None, None]
    return add_haze(x, torch.exp(-attenuation * _ramp(x, 5, 2)), light)


def night_haze(x: Tensor, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """A colour image dimmed and given three lamps: with their glow and haze, and without."""
    height, width = x.shape[-2:]
    rows, columns = _ramp(x, 0, height / max(height, width)), _ramp(x.mT, 0, 1).T
    columns = columns * width / max(height, width)
    clear, glow, airlight = 0.6 * x, torch.zeros_like(x), torch.full_like(x, 0.1)
    for index in torch.randperm(len(_LAMPS), generator=generator)[:3].tolist():
        colour = x.new_tensor(_LAMPS[index])[:, None, None]
        down, across = 0.1 + torch.rand(2, generator=generator) * torch.tensor([0.5, 0.8])
        square = (rows - down * rows.max()).square() + (columns - across * columns.max()).square()
        clear = torch.where(square < 0.012**2, 1.0, clear)
        glow = glow + 0.6 * colour / (1 + square / 0.1**2) ** 1.5
        airlight = airlight + 0.3 * colour / (1 + square / 0.35**2)
    return (add_haze(clear, _ramp(x, 0.5, 0.9), airlight) + glow).clamp(0, 1), clear
