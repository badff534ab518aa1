"""Haze by day, at night and under water."""

from collections.abc import Iterator

import torch

import torchrestore as tr
from torchrestore.cli.scenes import Scene, square
from torchrestore.tasks.dehaze.synthetic import day_haze, night_haze, underwater


def scenes() -> Iterator[Scene]:
    clean = square("motorcycle")
    hazy = day_haze(clean)
    yield Scene("Dehaze", hazy, lambda: tr.Dehaze()(hazy), clean)

    glowing, dark = night_haze(square("rocket"), torch.Generator().manual_seed(0))
    yield Scene("NightDehaze", glowing, lambda: tr.NightDehaze()(glowing), dark)

    sunk = underwater(clean)
    yield Scene("UnderwaterDehaze", sunk, lambda: tr.UnderwaterDehaze()(sunk), clean)
