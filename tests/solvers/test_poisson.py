import pytest
import torch
from scipy import optimize, special
from torch.testing import assert_close

from tests.helpers import dense, photo, rand, randn, seeded
from torchrestore import fidelity, operators, priors, solvers
from torchrestore.metrics import psnr


def divergence(counts, rates):
    return torch.from_numpy(special.kl_div(counts.numpy(), rates.numpy()))


def test_energy_is_the_divergence_in_scipy():
    rate, counts = 5 * rand(2, 1, 4, 4), torch.poisson(2 * rand(2, 1, 4, 4, seed=1), seeded())
    assert_close(fidelity.Poisson()(rate, counts), divergence(counts, rate).sum((1, 2, 3)))


def test_prox_matches_a_search():
    counts = torch.poisson(2 * rand(60, 1), seeded())
    target, weight = 3 * randn(60, 1, seed=1), 2 * rand(60, 1, seed=2)
    rates = torch.linspace(0, 12, 24001, dtype=torch.float64)
    cost = weight * divergence(counts, rates) + (rates - target).square() / 2
    found = fidelity.Poisson().prox_at(target - counts, weight, counts) + counts
    assert_close(found[:, 0], rates[cost.argmin(1)], atol=1e-3, rtol=0)


@pytest.mark.parametrize(
    "operator", [operators.Identity(), operators.Blur(rand(2, 3) / 3, "periodic")], ids=["", "blur"]
)
def test_admm_reaches_the_optimum_of_a_general_solver(operator):
    y = torch.poisson(2 + 10 * rand(1, 1, 3, 4), seeded()) + 1
    blur = dense(operator, (1, 3, 4)).numpy()
    slopes = dense(operators.Gradient(), (1, 3, 4)).numpy()

    def objective(v):  # x, then bounds on the size of its differences
        return special.kl_div(y.flatten().numpy(), blur @ v[:12]).sum() + 0.2 * v[12:].sum()

    limits = [{"type": "ineq", "fun": lambda v, s=s: v[12:] + s * slopes @ v[:12]} for s in (1, -1)]
    best = optimize.minimize(
        objective, [6.0] * 36, bounds=[(1e-3, None)] * 12 + [(0, None)] * 24, constraints=limits
    )
    prior = priors.TV(0.2, isotropic=False)
    solver = solvers.ADMM(prior, fidelity=fidelity.Poisson(), iterations=400)
    assert solver.estimate(y, operator, history=True).history[0, -1] == pytest.approx(
        best.fun, 1e-3
    )


def test_it_beats_the_gaussian_fidelity_at_ten_photons():
    clean = photo(128, 128, "camera", 1)
    y = torch.poisson(10 * clean, seeded()) / 10

    def best(term):
        solver = solvers.ADMM(priors.TV(), fidelity=term)
        (weight,) = solver.weights(y)
        return max(psnr(solver(y, weight=weight * 1.25**k), clean) for k in range(-4, 3))

    poisson = best(fidelity.Poisson(10))
    assert poisson > best(fidelity.Gaussian()) + 0.1
    assert psnr(solvers.ADMM(priors.TV(), fidelity=fidelity.Poisson(10))(y), clean) > poisson - 0.7


def test_gradients_are_finite_where_nothing_was_counted():
    y = torch.poisson(rand(1, 1, 8, 8), seeded()).requires_grad_()
    solver = solvers.ADMM(priors.TV(0.3), fidelity=fidelity.Poisson(), iterations=5)
    fidelity.Poisson()(solver(y), y).sum().backward()
    assert y.grad.isfinite().all()


def test_fista_points_to_admm():
    with pytest.raises(ValueError, match="ADMM"):
        solvers.FISTA(priors.TV(), fidelity=fidelity.Poisson())
