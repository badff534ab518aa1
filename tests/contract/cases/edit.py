from functools import partial

import torch

import torchrestore as tr
from tests.contract.case import Case
from torchrestore.operators import Gradient


def with_field(y):
    return y, Gradient()(y.float().square()).to(y.dtype)


def with_source(y):
    mask = torch.zeros_like(y[:, :1])
    mask[..., 1:-2, : y.shape[-1] // 2 + 1] = 1
    return y, y.flip(-2).square(), mask


def with_other(y):
    return y, y.mean(1, keepdim=True).square()


def with_scribbles(y):
    mask = torch.zeros_like(y[:, :1])
    mask[..., ::4, ::5] = 1
    return y.mean(1, keepdim=True), y.expand(-1, 3, -1, -1), mask


def colour_aware(kind, *arguments, **options):
    """Colour distributions and saliency are measured against the whole image."""
    build = partial(kind, distributions=3, gaussians=2, rounds=2, **options)
    return Case(build, *arguments, setting=("weight", 5.0), learns=("gain",), estimates=True)


def clone(method):
    build = partial(tr.PoissonClone, method=method)
    return Case(
        build, with_source, constant_arguments=(2,), setting=("gain", 0.5), maps=False, neutral=None
    )


CASES = {
    "GradientReconstruct": Case(tr.GradientReconstruct, with_field, setting=("weight", 5.0)),
    "GradientReconstruct-sparse": Case(
        partial(tr.GradientReconstruct, weight=0.05, alpha=1, iterations=4), with_field
    ),
    "PoissonClone": clone("plain"),
    "PoissonClone-mixed": clone("mixed"),
    "ToneMap": Case(
        tr.ToneMap,
        setting=("beta", 0.3),
        maps=False,
        neutral=None,
        learns=("saturation", "key"),
    ),
    "DayNightFusion": Case(tr.DayNightFusion, with_other, setting=("weight", 5.0), neutral=None),
    "GradientTransfer": colour_aware(tr.GradientTransfer, with_other),
    "SaliencySharpen": colour_aware(tr.SaliencySharpen),
    "GradientBoost": colour_aware(tr.GradientBoost),
    **{
        f"GradientBoost-{method}": colour_aware(tr.GradientBoost, method=method)
        for method in ("source", "luminance", "per-channel")
    },
    "Colorize": Case(tr.Colorize, with_scribbles, channels=(3,), neutral=None),
}
