from functools import partial

import torch

import torchrestore as tr
from tests.contract.case import Case


def with_bands(y):
    grey = y.mean(1, keepdim=True)
    return y, torch.cat([grey, 0.5 + 0.4 * grey.flip(-2), 0.7 + 0.1 * grey], 1), (550, 800, 950)


def with_mark(y):
    mark = torch.zeros_like(y[:, :1], dtype=torch.bool)
    mark[..., -1, -1] = True
    return *with_bands(y), mark


def as_page(y):
    """The photograph as faint paper, under rows of dashes."""
    rows, columns = torch.arange(y.shape[-2])[:, None], torch.arange(y.shape[-1])
    return ((0.9 + 0.01 * y) * ~((rows % 10 > 5) & (columns % 4 > 1)),)


def document(layer, arguments, weight, **options):
    build = partial(layer, iterations=4, **options)
    return Case(build, arguments, setting=("weight", weight), neutral=None)


CASES = {
    "DocumentClean": document(tr.DocumentClean, with_mark, 0.03),
    "DocumentClean-source": document(tr.DocumentClean, with_mark, 1.0, method="source"),
    "DocumentEnhance": document(tr.DocumentEnhance, with_bands, 2.0),
    "TextLines": Case(
        tr.TextLines,
        as_page,
        differentiable=False,
        setting=("spacing", 4.0),
        maps=False,
        neutral=None,
        exempt={"learnable": "its result is whole numbers"},
    ),
}
