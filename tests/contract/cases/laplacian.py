import torch

import torchrestore as tr
from tests.contract.case import Case


def with_scribbles(y):
    mask = torch.zeros_like(y[:, :1])
    mask[..., ::4, ::5] = 1
    return y.mean(1, keepdim=True), y.expand(-1, 3, -1, -1), mask


def detail(weight, **options):
    return tr.DetailEnhance(weight=weight, **options)


CASES = {
    "WLSSmooth": Case(tr.WLSSmooth, weighted=tr.WLSSmooth),
    "DetailEnhance": Case(tr.DetailEnhance, weighted=detail),
    "Colorize": Case(
        tr.Colorize, with_scribbles, channels=(3,), weighted=tr.Colorize, identity_at_zero=False
    ),
}
