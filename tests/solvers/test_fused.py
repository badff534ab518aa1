"""The compiled CPU paths equal the plain PyTorch definitions."""

import pytest
import torch
from torch.testing import assert_close

import torchrestore as tr
from tests.helpers import noisy, photo, rand
from torchrestore import operators, priors, solvers
from torchrestore._kernels import runtime

GROUPINGS = [{"isotropic": i, "couple_channels": c} for i in (True, False) for c in (True, False)]
SOLVERS = [
    *[solvers.FISTA(priors.TV(**grouping), iterations=23) for grouping in GROUPINGS],
    *[solvers.ADMM(priors.TV(**grouping), iterations=5, growth=1.3) for grouping in GROUPINGS],
    *[solvers.HQS(priors.L0(**grouping), iterations=5) for grouping in GROUPINGS],
    solvers.FISTA([priors.STV(), priors.HessianSTV(radius=2)], iterations=3),
    solvers.FISTA(priors.TV(), iterations=200, tol=1e-3),
    solvers.FISTA(priors.TV(isotropic=False, couple_channels=False), iterations=200, tol=1e-3),
]


@pytest.fixture(params=["torch threads", "own threads"])
def bands(request, monkeypatch):
    """Cut even small images into three bands, on either kind of thread."""
    monkeypatch.setattr(runtime, "_MIN_WORK", 1)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    if request.param == "own threads":
        monkeypatch.setattr(runtime, "_torch_team", lambda: None)


def compare(call):
    fused = call()
    with tr.plain_pytorch():
        assert_close(fused, call(), atol=1e-9 if fused.dtype == torch.float64 else 2e-5, rtol=0)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.usefixtures("bands")
def test_fused_equals_plain(solver):
    y = noisy(torch.cat([photo(43, 11), photo(43, 11, "cat")]).double(), 0.1)
    for weight in (torch.tensor([0.03, 0.1]), 0.1 * rand(2, 1, 43, 11)):
        compare(lambda w=weight: solver(y, weight=[w] * len(solver.priors)))


@pytest.mark.parametrize("solver", [*SOLVERS[:5], SOLVERS[12]])
@pytest.mark.parametrize("size", [(1, 1), (1, 9), (2, 1), (20, 35)], ids=str)
def test_fused_equals_plain_in_float32(solver, size):
    y = noisy(photo(*size), 0.1)
    compare(lambda: solver(y, weight=[0.05] * len(solver.priors)))


def test_fused_equals_plain_with_a_blur_and_a_reference():
    y, blur = photo(14, 17).double(), operators.Blur(rand(3, 4))
    solver = solvers.ADMM([priors.TV(0.01, reference=rand(1, 1, 14, 17)), priors.HessianTV(0.01)])
    compare(lambda: solver(y, blur))


@pytest.mark.usefixtures("bands")
def test_an_error_in_a_thread_reaches_the_caller():
    def fail(start, stop):
        if start == 0:
            raise KeyError("first band")

    with pytest.raises(KeyError, match="first band"):
        runtime.over_rows(fail, 9, 9)
