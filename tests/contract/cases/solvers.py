from functools import partial

import torchrestore as tr
from tests.contract.case import Case
from torchrestore import priors, solvers


def on_tv(solver, weight=None, learnable=False, **options):
    return solver(priors.TV(weight, learnable=learnable), iterations=6, **options)


def laplacian_hqs(weight=0.002, learnable=False, **options):
    prior = priors.L0(weight, learnable=learnable)
    return solvers.LaplacianHQS(prior, [0.1, 0.05, 0.02], anchor=1e-3, **options)


def tiled(**options):
    return tr.Tiled(tr.TVDenoise(iterations=5, **options), tile=24, overlap=8)


CASES = {
    "ADMM": Case(partial(on_tv, solvers.ADMM)),
    "HQS": Case(partial(on_tv, solvers.HQS)),
    "FISTA": Case(partial(on_tv, solvers.FISTA)),
    "LaplacianHQS": Case(laplacian_hqs, setting=("weight", 0.002)),
    "Tiled": Case(tiled),
}
