import functools

import torch

import torchrestore as tr
from tests.contract.case import Case
from torchrestore.operators import BlockMatching


def regions(method):
    weighted = functools.partial(tr.L0Smooth, method=method)
    return Case(weighted, weighted=weighted, weight=0.01)


def guided(method, bands):
    def arguments(y):
        guide = y.nan_to_num().clamp(0, 1) * 0.8 + 0.1
        return y, guide if bands is None else torch.cat([guide[:, :1], guide[:, -1:] ** 2], 1)

    weighted = functools.partial(tr.GuidedDenoise, method=method, iterations=4)
    return Case(weighted, arguments, weighted=weighted, weight=0.02)


def reflectance():
    wavelength = torch.linspace(0, 1, 12)
    basis = torch.cos(torch.pi * torch.arange(3)[:, None] * wavelength)
    responses = torch.exp(-30 * (wavelength - torch.tensor([[0.8], [0.5], [0.2]])) ** 2)
    return tr.SpectralReflectance(basis, responses / 4, iterations=10)


SMALL = functools.partial(BlockMatching, patch=4, group=12, stride=3, radius=4)

# The blur is estimated from the whole image, so those layers are not local.
CASES = {
    **{f"L0Smooth-{method}": regions(method) for method in ("descent", "potts", "fusion")},
    "L0Project": Case(lambda: tr.L0Project(0.5, iterations=10), local=False),
    "WNNMDenoise": Case(lambda: tr.WNNMDenoise(iterations=2, matching=SMALL())),
    "CauchyDenoise": Case(lambda: tr.CauchyDenoise(iterations=2, matching=SMALL())),
    "GuidedDenoise": guided("matched", 2),
    "GuidedDenoise-spectral": guided("spectral", 2),
    "GuidedDenoise-flash": guided("flash", None),
    "SpectralReflectance": Case(reflectance, channels=(3,)),
    "BlindDeconvolve": Case(lambda: tr.BlindDeconvolve(5), min_size=10, local=False),
    "BlindDeconvolve-l1l2": Case(
        lambda: tr.BlindDeconvolve(5, prior="l1l2"), min_size=10, local=False
    ),
    "RotationDeblur": Case(lambda: tr.RotationDeblur(5, iterations=2), min_size=15, local=False),
    "RotationDeblur-roll": Case(
        lambda: tr.RotationDeblur(5, axes="roll", iterations=2), min_size=15, local=False
    ),
}
