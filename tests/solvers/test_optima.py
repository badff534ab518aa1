"""The solvers against dense references, and their options."""

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torchrestore as tr
from tests.helpers import dense, noisy, photo, rand
from torchrestore import fidelity, operators, priors, solvers

KERNEL = operators.gaussian_kernel(0.6, 3).double()


def dense_tv(y, weight, operator, data_weight=None):
    """Iteratively reweighted least squares with explicit matrices and a vanishing smoothing."""
    shape = operator.first_guess(y).shape[1:]
    a, d = dense(operator, shape), dense(operators.Gradient(), shape)
    confidence = torch.ones_like(y) if data_weight is None else data_weight
    weighted, x = a.T * confidence.flatten(), operator.first_guess(y).flatten()
    for epsilon in torch.logspace(-1, -8, 400, dtype=torch.float64):
        length = ((d @ x).reshape(2, -1).square().sum(0) + epsilon**2).sqrt().repeat(2)
        x = torch.linalg.solve(weighted @ a + weight * d.T / length @ d, weighted @ y.flatten())
    return x.reshape(1, *shape)


def objective(x, y, weight, operator, data_weight=None):
    return fidelity.Gaussian()(operator(x), y, weight=data_weight) + priors.TV(weight)(x)


class Undeclared(operators.Operator):
    """A blur that tells the solvers nothing about its spectrum."""

    def __init__(self):
        super().__init__()
        self.blur = operators.Blur(KERNEL, "periodic")

    def forward(self, x):
        return self.blur(x)

    def adjoint(self, y):
        return self.blur.adjoint(y)


PROBLEMS = {
    "denoise": (operators.Identity(), None),
    "weighted": (operators.Identity(), 0.3 + rand(1, 1, 7, 8)),
    "blur": (operators.Blur(KERNEL), None),
    "periodic": (operators.Blur(KERNEL, "periodic"), None),
    "mask": (operators.Mask(rand(7, 8) > 0.3), None),
    "downsample": (operators.BlurDownsample(KERNEL[:2], 2), None),
    "undeclared": (Undeclared(), None),
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_three_solvers_reach_the_dense_tv_optimum(name):
    operator, confidence = PROBLEMS[name]
    y = noisy(operator(photo(7, 8, channels=1).double()), 0.05)
    best = objective(dense_tv(y, 0.03, operator, confidence), y, 0.03, operator, confidence)
    for kind, count, gap in (
        (solvers.ADMM, 250, 1e-3),
        (solvers.FISTA, 150, 1e-3),
        (solvers.HQS, 300, 1e-2),
    ):
        quick = {"cg_iterations": 2} if name == "undeclared" and kind is not solvers.FISTA else {}
        result = kind(priors.TV(0.03), iterations=count, **quick).estimate(
            y, operator, data_weight=confidence
        )
        reached = objective(result.latent, y, 0.03, operator, confidence)
        assert abs(reached / best - 1) < gap, kind


def test_several_priors_and_a_reference_agree_between_solvers():
    y, guide = noisy(photo(9, 8).double(), 0.1), photo(9, 8, "coffee").double()
    terms = [
        priors.TV(0.03, reference=guide),
        priors.HessianSTV(0.01),
        priors.HyperLaplacian(0.01, 1),
    ]
    assert_close(
        solvers.ADMM(terms, iterations=200)(y),
        solvers.FISTA(terms, iterations=200)(y),
        atol=2e-3,
        rtol=0,
    )


@pytest.mark.parametrize("weight", [0.02, 0.1, 1.0])
@pytest.mark.parametrize("options", [{}, {"isotropic": False, "couple_channels": False}], ids=str)
def test_tol_bounds_the_gap_to_the_optimum(weight, options):
    y, prior = noisy(photo(40, 40), 0.1), priors.TV(weight, **options)
    results = [tr.TVDenoise(weight, tol=tol, **options)(y.double()) for tol in (1e-3, 1e-6)]
    loose, tight = ((x - y).square().sum() / 2 + prior(x) for x in results)
    assert 0 <= loose / tight - 1 <= 1e-3


@pytest.mark.parametrize("kind", [solvers.ADMM, solvers.FISTA, solvers.HQS])
def test_each_image_stops_on_its_own(kind):
    y = torch.cat([torch.full((1, 3, 16, 16), 0.5), noisy(photo(16, 16), 0.1)])
    solver = kind(priors.TV(0.2), iterations=400, tol=1e-4)
    both, alone = solver.estimate(y, history=True), solver.estimate(y[1:])
    assert both.iterations[0] < both.iterations[1] == alone.iterations[0]
    assert both.history.shape == (2, both.iterations[1])
    assert_close(both.image[1:], alone.image)
    assert_close(
        both.history[:, -1], fidelity.Gaussian()(both.image, y) + priors.TV(0.2)(both.image)
    )


def test_a_missed_tolerance_warns():
    with pytest.warns(tr.ConvergenceWarning, match="missed tol"):
        solvers.ADMM(priors.TV(0.2), iterations=3, tol=1e-9)(rand(1, 1, 8, 8))


@pytest.mark.parametrize(
    ("kind", "robust", "weight"),
    [
        (solvers.ADMM, fidelity.L1(), 0.7),
        (solvers.HQS, fidelity.L1(), 0.7),
        (solvers.ADMM, fidelity.Cauchy(0.1), 0.03),
        (solvers.FISTA, fidelity.Cauchy(0.1), 0.03),
    ],
)
def test_robust_fidelities_remove_impulses(kind, robust, weight):
    clean = photo(192, 192, "camera", 1)[..., 20:68, 60:108]
    y = torch.where(rand(*clean.shape) < 0.1, 1 - clean, clean)
    gaussian = max(tr.metrics.psnr(tr.TVDenoise(w)(y), clean) for w in (0.1, 0.2, 0.3))
    result = kind(priors.TV(weight), iterations=60, fidelity=robust)(y)
    assert tr.metrics.psnr(result, clean) > gaussian + 1.5


class Smoother(nn.Module):
    """The prox of ½ · weight · ‖x‖²."""

    def forward(self, x, sigma):
        return x / (1 + sigma.reshape(-1, 1, 1, 1) ** 2)


@pytest.mark.parametrize("kind", [solvers.ADMM, solvers.FISTA, solvers.HQS])
def test_a_plugged_in_denoiser_acts_as_its_prior(kind):
    y = rand(2, 3, 5, 5)
    options = {"penalty": 1.0} if kind is solvers.ADMM else {}
    result = kind(priors.PlugAndPlay(Smoother(), 0.5), iterations=200, **options)(y)
    assert_close(result, y / 1.5, atol=0.03, rtol=0)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: solvers.FISTA(priors.L0(0.1)), "use HQS or ADMM"),
        (lambda: solvers.FISTA(priors.TV(), fidelity=fidelity.L1()), "use ADMM"),
        (lambda: solvers.HQS(priors.TV(), growth=1), "growth"),
        (lambda: solvers.HQS(priors.TV(), backward="implicit"), "use ADMM"),
        (lambda: solvers.ADMM(priors.L0(), backward="implicit"), "L0 is not convex"),
        (lambda: solvers.ADMM(priors.HyperLaplacian(), backward="implicit"), "not convex"),
        (
            lambda: solvers.FISTA(priors.TV(), backward="implicit", per_iteration=True),
            "same weights",
        ),
        (lambda: solvers.ADMM(priors.TV(), backward="magic"), "backward"),
        (lambda: solvers.ADMM(priors.TV(), iterations=0), "iterations"),
        (lambda: solvers.ADMM([priors.TV()] * 2)(rand(1, 4, 4), weight=0.1), "each of the 2"),
        (
            lambda: solvers.ADMM(priors.TV())(rand(1, 4, 4), weight=rand(3, 3)),
            "one value per image",
        ),
    ],
)
def test_what_cannot_work_is_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()
