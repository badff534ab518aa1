from functools import partial

import torch

import torchrestore as tr
from tests.contract.case import Case


def as_views(y):
    return (torch.stack([0.7 * y + 0.3 * y.flip(-2).roll(3 * i, -2) for i in range(3)], 1),)


def with_flow(y):
    (views,) = as_views(y)
    return views, torch.full_like(views[:, :, :1], 0.25).repeat(1, 1, 2, 1, 1)


def weighted(layer, weight, **options):
    return Case(layer, weighted=layer, weight=weight, **options)


CASES = {
    "SuppressReflection": weighted(tr.SuppressReflection, 0.002),
    "RelativeSmoothness": weighted(tr.RelativeSmoothness, 0.005),
    "SeparateReflection": weighted(tr.SeparateReflection, 0.001),
    "SeparateReflection-li": Case(partial(tr.SeparateReflection, method="li")),
    # The scale of the reflectance comes from the whole image.
    "IntrinsicImage": weighted(tr.IntrinsicImage, 1.0, identity_at_zero=False, local=False),
    "IntrinsicImage-retinex": Case(partial(tr.IntrinsicImage, method="retinex"), local=False),
    "IntrinsicImage-li": Case(partial(tr.IntrinsicImage, method="li"), local=False),
    "MultiViewReflection": Case(
        partial(tr.MultiViewReflection, iterations=1), as_views, size=(11, 14)
    ),
    "MultiViewReflection-flow": weighted(
        partial(tr.MultiViewReflection, iterations=1),
        1.0,
        arguments=with_flow,
        size=(11, 14),
        identity_at_zero=False,
    ),
}
