from functools import partial

import torch

import torchrestore as tr
from tests.contract.case import Case
from torchrestore.operators import BlockMatching


def guided(method, bands):
    def arguments(y):
        guide = y.nan_to_num().clamp(0, 1) * 0.8 + 0.1
        return y, guide if bands is None else torch.cat([guide[:, :1], guide[:, -1:] ** 2], 1)

    build = partial(tr.GuidedDenoise, method=method, iterations=4)
    return Case(build, arguments, setting=("weight", 0.02))


def reflectance(**options):
    wavelength = torch.linspace(0, 1, 12)
    basis = torch.cos(torch.pi * torch.arange(3)[:, None] * wavelength)
    responses = torch.exp(-30 * (wavelength - torch.tensor([[0.8], [0.5], [0.2]])) ** 2)
    return tr.SpectralReflectance(basis, responses / 4, iterations=10, **options)


def non_local(kind, **options):
    return kind(iterations=2, matching=BlockMatching(4, 12, stride=3, radius=4), **options)


CASES = {
    "Denoise": Case(tr.Denoise, setting=("strength", 0.3), estimates=True),
    "TVDenoise": Case(tr.TVDenoise),
    "STVDenoise": Case(partial(tr.STVDenoise, iterations=3), learns=("hessian_weight",)),
    "TGVDenoise": Case(partial(tr.TGVDenoise, iterations=4), learns=("hessian_weight",)),
    "WNNMDenoise": Case(partial(non_local, tr.WNNMDenoise), setting=("sigma", 0.05)),
    "CauchyDenoise": Case(
        partial(non_local, tr.CauchyDenoise), setting=("gamma", 0.02), maps=False, neutral=None
    ),
    "GuidedDenoise": guided("matched", 2),
    "GuidedDenoise-spectral": guided("spectral", 2),
    "GuidedDenoise-flash": guided("flash", None),
    "SpectralReflectance": Case(
        reflectance, channels=(3,), setting=("smoothness", 0.5), maps=False, neutral=None
    ),
}
