import functools

import torch

import torchrestore as tr
from tests.contract.case import Case
from tests.contract.cases.core import with_kernel


def patch_mlp():
    with torch.random.fork_rng():
        torch.manual_seed(0)
        return tr.learned.PatchMLP(hidden=8)


CASES = {
    "LearnedDenoise": Case(functools.partial(tr.pretrained, "denoise"), local=False),
    "LearnedDeconvolve": Case(
        functools.partial(tr.pretrained, "deconvolve"), with_kernel, local=False
    ),
    "CameraDenoise": Case(functools.partial(tr.pretrained, "denoise-camera"), local=False),
    "Denoise": Case(tr.Denoise, local=False),
    "ResidualCNN": Case(functools.partial(tr.pretrained, "snow")),
    "PatchMLP": Case(patch_mlp),
    "JointMixture": Case(functools.partial(tr.pretrained, "snow-gmm"), size=(11, 14)),
    "JointSparseCoding": Case(functools.partial(tr.pretrained, "snow-sparse"), size=(11, 14)),
    "BackToBackRBM": Case(functools.partial(tr.pretrained, "snow-rbm"), size=(11, 14)),
}
