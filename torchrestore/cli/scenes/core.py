"""Denoising, smoothing and deconvolution."""

from collections.abc import Iterator

import torch

import torchrestore as tr
from torchrestore.cli.scenes import SIDE, Scene, square, with_noise
from torchrestore.operators import Blur, shake_kernel


def scenes() -> Iterator[Scene]:
    clean = square("astronaut")
    noisy = with_noise(clean, 0.1)
    yield Scene("TVDenoise", noisy, lambda: tr.TVDenoise()(noisy), clean)
    yield Scene("STVDenoise", noisy, lambda: tr.STVDenoise()(noisy), clean)
    yield Scene("TGVDenoise", noisy, lambda: tr.TGVDenoise()(noisy), clean)

    kernel = shake_kernel(17, torch.Generator().manual_seed(3))
    blur, scene = Blur(kernel), square("motorcycle", SIDE + 16)
    blurry = with_noise(blur(scene), 0.01)
    yield Scene("Deconvolve", blurry, lambda: tr.Deconvolve()(blurry, kernel), blur.frame(scene))

    coffee = square("coffee")
    yield Scene("L0Smooth", coffee, lambda: tr.L0Smooth()(coffee))
