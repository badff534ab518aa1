"""Edge-preserving smoothing, detail enhancement and colorization."""

from collections.abc import Iterator

import torch

import torchrestore as tr
from torchrestore.cli.scenes import SIDE, Scene, square
from torchrestore.color import luma


def scenes() -> Iterator[Scene]:
    cat = square("cat")
    yield Scene("WLSSmooth", cat, lambda: tr.WLSSmooth(0.3)(cat))
    yield Scene("DetailEnhance", cat, lambda: tr.DetailEnhance()(cat))

    colour = square("astronaut")
    gray = luma(colour)
    mask = torch.rand(1, SIDE, SIDE, generator=torch.Generator().manual_seed(0)) < 0.01
    marked = torch.where(mask, colour, gray)
    yield Scene("Colorize", marked, lambda: tr.Colorize()(gray, marked, mask), colour)
