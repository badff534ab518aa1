import torch

import torchrestore as tr
from tests.contract.case import Case
from torchrestore import priors, solvers


def with_kernel(y):
    kernel = torch.tensor([[0.05, 0.1, 0.0, 0.0], [0.1, 0.5, 0.1, 0.05], [0.0, 0.1, 0.0, 0.0]])
    return y, kernel.to(y).expand(len(y), 1, 3, 4)


def solver_case(solver):
    def weighted(weight=None, **options):
        return solver(priors.TV(weight, **options), iterations=6)

    return Case(weighted, weighted=weighted)


CASES = {
    "ADMM": solver_case(solvers.ADMM),
    "HQS": solver_case(solvers.HQS),
    "FISTA": solver_case(solvers.FISTA),
    "TVDenoise": Case(tr.TVDenoise, weighted=tr.TVDenoise),
    "STVDenoise": Case(lambda: tr.STVDenoise(iterations=3), weighted=tr.STVDenoise),
    "TGVDenoise": Case(lambda: tr.TGVDenoise(iterations=4), weighted=tr.TGVDenoise),
    "L0Smooth": Case(tr.L0Smooth, weighted=tr.L0Smooth, weight=0.01),
    "Deconvolve": Case(
        lambda: tr.Deconvolve(iterations=5),
        with_kernel,
        weighted=tr.Deconvolve,
        weight=0.005,
        identity_at_zero=False,
    ),
    "Tiled": Case(lambda: tr.Tiled(tr.TVDenoise(iterations=5), tile=24, overlap=8)),
}
