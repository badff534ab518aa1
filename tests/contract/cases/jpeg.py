import copy
import functools
from functools import partial

import torch

import torchrestore as tr
from tests.contract.case import Case
from tests.helpers import photo


@functools.cache
def _dictionary():
    return tr.DictionaryDeblock(0.5, 40, photographs=photo(96, 128, "cat"), size=48).dictionary


def _deblock(weight=10.0, curve=torch.sqrt, **options):
    return tr.DictionaryDeblock(
        curve, 40, dictionary=copy.deepcopy(_dictionary()), weight=weight, **options
    )


def _enhance(weight=None, **options):
    return tr.JPEGEnhance(1.0, 40, weight=weight, iterations=5, **options)


CASES = {
    "GammaCurve": Case(tr.GammaCurve),
    "ToneCurve": Case(partial(tr.ToneCurve, [0.0, 0.7, 1.0])),
    "EqualizeHistogram": Case(partial(tr.EqualizeHistogram, 3.0), local=False),
    "JPEGEnhance": Case(partial(tr.JPEGEnhance, torch.sqrt, 40, iterations=5), weighted=_enhance),
    "JPEGEnhance-tangent-dehaze": Case(
        lambda: tr.JPEGEnhance(tr.Dehaze(), gain="tangent", iterations=5), local=False
    ),
    "LearnedDeblock": Case(partial(tr.pretrained, "deblock")),
    "DictionaryDeblock": Case(_deblock, weighted=partial(_deblock, curve=1.0), weight=3.0),
}
