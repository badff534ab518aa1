"""Denoising, alone and with a guide."""

from collections.abc import Iterator

import torchrestore as tr
from torchrestore.cli.scenes import Scene, square, with_noise


def scenes() -> Iterator[Scene]:
    clean = square("astronaut")
    noisy = with_noise(clean, 0.1)
    yield Scene("TVDenoise", noisy, lambda: tr.TVDenoise()(noisy), clean)
    yield Scene("STVDenoise", noisy, lambda: tr.STVDenoise()(noisy), clean)
    yield Scene("TGVDenoise", noisy, lambda: tr.TGVDenoise()(noisy), clean)

    truth = square("motorcycle")
    grainy, guide = with_noise(truth, 0.15), truth[:1].sqrt()
    yield Scene("GuidedDenoise", grainy, lambda: tr.GuidedDenoise()(grainy, guide), truth)
