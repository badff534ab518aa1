"""Blind deblurring, guided denoising and region smoothing."""

from collections.abc import Iterator

import torch

import torchrestore as tr
from torchrestore.cli.scenes import SIDE, Scene, square, with_noise
from torchrestore.operators import Blur, shake_kernel


def scenes() -> Iterator[Scene]:
    blur = Blur(shake_kernel(17, torch.Generator().manual_seed(3)))
    scene = square("astronaut", SIDE + 16)
    shaky = with_noise(blur(scene), 0.005)
    yield Scene("BlindDeconvolve", shaky, lambda: tr.BlindDeconvolve(21)(shaky), blur.frame(scene))

    clean = square("motorcycle")
    noisy, guide = with_noise(clean, 0.15), clean[:1].sqrt()
    yield Scene("GuidedDenoise", noisy, lambda: tr.GuidedDenoise()(noisy, guide), clean)

    cat = square("cat")
    yield Scene("L0Project", cat, lambda: tr.L0Project(0.15)(cat))
