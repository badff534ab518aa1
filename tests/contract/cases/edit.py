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


def boost(weight=5.0, **options):
    return tr.GradientBoost(weight=weight, **options)


def sharpen(weight=5.0, **options):
    return tr.SaliencySharpen(weight=weight, **options)


def weighted(build, *arguments, weight=5.0, **options):
    return Case(partial(build, weight), *arguments, weighted=build, weight=weight, **options)


# Colour distributions, exposure and saliency are measured against the whole image.
QUICK = {"distributions": 3, "gaussians": 2, "rounds": 2}
CASES = {
    "GradientReconstruct": weighted(tr.GradientReconstruct, with_field),
    "GradientReconstruct-sparse": weighted(
        partial(tr.GradientReconstruct, alpha=1, iterations=4), with_field, weight=0.05
    ),
    "PoissonClone": Case(tr.PoissonClone, with_source, constant_arguments=(2,)),
    "PoissonClone-mixed": Case(
        partial(tr.PoissonClone, method="mixed"), with_source, constant_arguments=(2,)
    ),
    "ToneMap": Case(tr.ToneMap, local=False),
    "DayNightFusion": weighted(tr.DayNightFusion, with_other, identity_at_zero=False),
    "GradientTransfer": weighted(partial(tr.GradientTransfer, **QUICK), with_other, local=False),
    "SaliencySharpen": weighted(partial(sharpen, **QUICK), local=False),
    "GradientBoost": weighted(partial(boost, **QUICK), local=False),
    "GradientBoost-deng": Case(partial(boost, method="deng", **QUICK), local=False),
    "GradientBoost-luminance": weighted(partial(boost, method="luminance")),
    "GradientBoost-per-channel": weighted(partial(boost, method="per-channel")),
}
