"""A known blur, and an unknown one."""

from collections.abc import Iterator

import torch

import torchrestore as tr
from torchrestore.cli.scenes import SIDE, Scene, square, with_noise
from torchrestore.operators import Blur, shake_kernel


def scenes() -> Iterator[Scene]:
    kernel = shake_kernel(17, torch.Generator().manual_seed(3))
    blur, scene = Blur(kernel), square("motorcycle", SIDE + 16)
    blurry = with_noise(blur(scene), 0.01)
    yield Scene("Deconvolve", blurry, lambda: tr.Deconvolve()(blurry, kernel), blur.frame(scene))

    sharp = square("astronaut", SIDE + 16)
    shaky = with_noise(blur(sharp), 0.005)
    yield Scene(
        "BlindDeconvolve", shaky, lambda: tr.BlindDeconvolve("auto")(shaky), blur.frame(sharp)
    )
