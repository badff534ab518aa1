from functools import partial

import torch

import torchrestore as tr
from tests.contract.case import Case


def as_views(y):
    return (torch.stack([0.7 * y + 0.3 * y.flip(-2).roll(3 * i, -2) for i in range(3)], 1),)


def with_flow(y):
    (views,) = as_views(y)
    return views, torch.full_like(views[:, :, :1], 0.25).repeat(1, 1, 2, 1, 1)


def weighted(kind, weight, *arguments, method=None, **options):
    build = kind if method is None else partial(kind, method=method)
    return Case(build, *arguments, setting=("weight", weight), **options)


# The scale of the reflectance comes from the whole image.
intrinsic = partial(weighted, tr.IntrinsicImage, neutral=None, estimates=True)
views = partial(weighted, partial(tr.MultiViewReflection, iterations=1), 1.0, neutral=None)
CASES = {
    "SuppressReflection": weighted(tr.SuppressReflection, 0.002),
    "RelativeSmoothness": weighted(tr.RelativeSmoothness, 0.005),
    "SeparateReflection": weighted(tr.SeparateReflection, 0.001),
    "SeparateReflection-source": weighted(tr.SeparateReflection, 0.005, method="source"),
    "IntrinsicImage": intrinsic(1.0),
    "IntrinsicImage-retinex": intrinsic(1.0, method="retinex"),
    "IntrinsicImage-source": intrinsic(0.25, method="source"),
    "MultiViewReflection": views(as_views, size=(11, 14)),
    "MultiViewReflection-flow": views(with_flow, size=(11, 14)),
}
