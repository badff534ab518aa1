from functools import partial

import torchrestore as tr
from tests.contract.case import Case


def l0(method):
    return Case(partial(tr.L0Smooth, method=method), setting=("weight", 0.01))


CASES = {
    "L0Smooth": l0("splitting"),
    **{f"L0Smooth-{method}": l0(method) for method in ("descent", "potts", "fusion")},
    "L0Project": Case(
        partial(tr.L0Project, fraction=0.5, iterations=10),
        setting=("fraction", 0.5),
        maps=False,
        neutral=1.0,
        exempt={
            "learnable": "the fraction only decides which regions there are",
            "border": "the whole image shares one budget of edges",
        },
    ),
    "WLSSmooth": Case(tr.WLSSmooth),
    "DetailEnhance": Case(tr.DetailEnhance, learns=("factors",)),
}
