import numpy as np
import pytest
import scipy.ndimage
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.testing import assert_close

import torchrestore as tr
from tests.helpers import photo, rand, randn
from torchrestore import fidelity, priors

SEPARABLE = {
    "tv": priors.TV(isotropic=False, couple_channels=False),
    "l0": priors.L0(isotropic=False, couple_channels=False),
    "truncated": priors.TruncatedQuadratic(threshold=0.3),
    **{f"alpha {a:.2f}": priors.HyperLaplacian(alpha=a) for a in (0.1, 0.5, 2 / 3, 0.8, 0.99, 1)},
    "gaussian": fidelity.Gaussian(),
    "l1": fidelity.L1(),
    "cauchy": fidelity.Cauchy(0.1),
}
JOINT = [priors.TV(), priors.TV(isotropic=False), priors.L0(), priors.NormalizedSparsity()]
ALL = [
    *list(SEPARABLE.values())[:-3],
    *JOINT,
    priors.HessianTV(),
    priors.STV(),
    priors.HessianSTV(),
]


def named(value):
    return type(value).__name__


def field(values):
    return torch.as_tensor(values, dtype=torch.float64).reshape(-1, 1, 1, 1, 1)


@pytest.mark.parametrize("function", SEPARABLE.values(), ids=SEPARABLE)
@settings(max_examples=25, deadline=None, derandomize=True, database=None)
@given(v=st.floats(-2, 2), log_weight=st.floats(-3, 1.5))
def test_scalar_prox_beats_a_fine_grid(function, v, log_weight):
    weight = field(10**log_weight)
    candidates = torch.cat([function.prox(field(v), weight), field(np.arange(-2000, 2001) / 1000)])
    cost = function.energy(candidates, weight) + (candidates.flatten() - v) ** 2 / 2
    assert cost[0] <= cost.min() + 1e-9


@pytest.mark.parametrize("prior", JOINT, ids=named)
@pytest.mark.parametrize("weight", [0.02, 0.15, 0.6])
def test_vector_prox_beats_a_grid(prior, weight):
    axis = torch.arange(-150, 151, dtype=torch.float64) / 100
    grid, weight = torch.cartesian_prod(axis, axis).reshape(-1, 1, 2, 1, 1), field(weight)
    for v in 3 * rand(6, 1, 1, 2, 1, 1) - 1.5:
        candidates = torch.cat([prior.prox(v, weight), grid])
        cost = prior.energy(candidates, weight) + (candidates - v).square().sum((1, 2, 3, 4)) / 2
        assert cost[0] <= cost.min() + 1e-4


@pytest.mark.parametrize("columns", [2, 3])
@pytest.mark.parametrize("rank", [1, 3])
def test_nuclear_prox_matches_the_svd(columns, rank):
    matrices = randn(2, 4, 5, 9, rank) @ randn(2, 4, 5, rank, columns, seed=1)
    u, s, vh = torch.linalg.svd(matrices, full_matrices=False)
    v, weight = matrices.permute(0, 3, 4, 1, 2), field(1.5)
    expected = u * (s - 1.5).clamp(min=0)[..., None, :] @ vh
    assert_close(priors.STV().prox(v, weight).permute(0, 3, 4, 1, 2), expected)
    assert_close(priors.STV().energy(v, weight), 1.5 * s.sum((1, 2, 3)))


def test_nuclear_prox_has_the_right_gradient_at_repeated_singular_values():
    v = 2 * torch.eye(4, 3, dtype=torch.float64).reshape(1, 4, 3, 1, 1)
    assert torch.autograd.gradcheck(
        priors.STV().prox, (v.requires_grad_(), field(0.5).requires_grad_())
    )


def test_stv_sums_the_structure_tensors_root_eigenvalues():
    x = rand(1, 3, 7, 8)
    g = tr.operators.Gradient()(x)[0].numpy()
    window = tr.operators.gaussian_kernel(0.8, 3).double().numpy()
    tensor = np.einsum("cihw,cjhw->hwij", g, g)
    tensor = scipy.ndimage.convolve(tensor, window[..., None, None], mode="constant")
    expected = np.sqrt(np.linalg.eigvalsh(tensor).clip(0)).sum()
    assert priors.STV()(x).item() == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(
    "prior", [p for p in ALL if not isinstance(p, priors.L0 | priors.TruncatedQuadratic)], ids=named
)
def test_prox_and_energy_pass_gradcheck(prior):
    v = prior.operator(rand(1, 2, 3, 4)) + 0.05 * randn(*prior.operator(rand(1, 2, 3, 4)).shape)
    inputs = (v.requires_grad_(), (0.05 + 0.1 * rand(1, 1, 1, 3, 4)).requires_grad_())
    assert torch.autograd.gradcheck(prior.prox, inputs, fast_mode=True)
    assert torch.autograd.gradcheck(prior.energy, inputs, fast_mode=True)


def test_cauchy_prox_passes_gradcheck():
    inputs = (randn(1, 1, 3, 4).requires_grad_(), (3 * rand(1, 1, 3, 4)).requires_grad_())
    assert torch.autograd.gradcheck(fidelity.Cauchy(0.3).prox, inputs)


def test_l0_is_exact_forward_and_straight_through_backward():
    v, weight = field([0.1, 0.199, 0.201, -0.7]).requires_grad_(), field(0.02).requires_grad_()
    z = priors.L0().prox(v, weight)
    assert torch.equal(z, field([0, 0, 0.201, -0.7]))
    (z * v.detach().sign()).sum().backward()
    assert (v.grad.abs() > 0).all()
    assert weight.grad < 0


@pytest.mark.parametrize("prior", ALL, ids=named)
def test_every_prior_is_a_loss_with_finite_gradients(prior):
    x = torch.cat([photo(12, 13), torch.ones(1, 3, 12, 13)]).requires_grad_()
    energy = prior(x)
    assert energy[0] > 0
    assert energy[1] == 0
    assert_close(prior(x, weight=torch.tensor([2.0, 1.0])), 2 * energy)
    assert torch.autograd.grad(energy.sum(), x)[0].isfinite().all()


@pytest.mark.parametrize("prior", ALL, ids=named)
def test_a_reference_centres_the_prior(prior):
    x, guide = rand(2, 3, 6, 7), rand(2, 1, 6, 7, seed=1)
    expected = prior(x - guide)
    assert_close(prior(x, reference=guide), expected)
    assert_close(prior(x, reference=prior.operator(guide.expand_as(x))), expected)


@pytest.mark.parametrize("alpha", [0, 1.5, float("nan")])
def test_alpha_outside_its_range(alpha):
    with pytest.raises(ValueError, match="alpha"):
        priors.HyperLaplacian(alpha=alpha)
