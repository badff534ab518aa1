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


def _enhance(curve=torch.sqrt, **options):
    return tr.JPEGEnhance(curve, 40, iterations=5, **options)


def _dehazed(**options):
    return tr.JPEGEnhance(tr.Dehaze(), gain="tangent", iterations=5, **options)


CASES = {
    "GammaCurve": Case(tr.GammaCurve, setting=("exponent", 0.5), maps=False, neutral=1.0),
    "ToneCurve": Case(
        partial(tr.ToneCurve, [0.0, 0.7, 1.0]),
        setting=None,
        learns=("outputs",),
        exempt={"setting": "its table may hold any finite values"},
    ),
    "EqualizeHistogram": Case(
        partial(tr.EqualizeHistogram, max_gain=3.0),
        setting=("max_gain", 1.2),
        maps=False,
        neutral=1.0,
        estimates=True,
    ),
    "JPEGEnhance": Case(_enhance, neutral=None),
    "JPEGEnhance-no-curve": Case(partial(_enhance, 1.0)),
    "JPEGEnhance-tangent-dehaze": Case(_dehazed, neutral=None, estimates=True),
    "DictionaryDeblock": Case(_deblock, setting=("weight", 3.0), neutral=None),
    "DictionaryDeblock-no-curve": Case(partial(_deblock, curve=1.0), setting=("weight", 3.0)),
}
