import pytest
import torch
from torch.testing import assert_close

import torchrestore as tr
from tests.helpers import dense, photo, rand
from torchrestore import priors
from torchrestore.operators import Gradient, Laplacian
from torchrestore.solvers import LaplacianHQS

FIVE = [
    tr.SuppressReflection,
    tr.SeparateReflection,
    tr.RelativeSmoothness,
    tr.IntrinsicImage,
    tr.NightDehaze,
]


def test_a_step_and_its_objective_match_dense_algebra():
    y, weight, threshold, anchor = rand(1, 1, 5, 6), 0.01, 0.4, 0.02
    solver = LaplacianHQS(priors.L0(weight), [threshold], anchor=anchor)
    result = solver.estimate(y, history=True)
    d, laplacian = (dense(each, (1, 5, 6)) for each in (Gradient(), Laplacian()))
    field = Gradient()(y)
    edges = (field * (field.norm(dim=2, keepdim=True) > threshold)).flatten()
    data, penalty = laplacian.T @ laplacian + anchor * torch.eye(30), 2 * weight / threshold**2
    x = torch.linalg.solve(data + penalty * d.T @ d, data @ y.flatten() + penalty * d.T @ edges)
    assert_close(result.image.flatten(), x, atol=1e-6, rtol=0)
    misfit, count = x - y.flatten(), (Gradient()(result.image) != 0).any(2).sum()
    objective = misfit @ data @ misfit / 2 + weight * count
    assert_close(result.history[0, 0], objective, atol=1e-6, rtol=0)


@pytest.mark.parametrize("kind", FIVE)
def test_each_step_has_an_objective_and_factors_to_learn(kind):
    y, layer = photo(20, 24), kind(per_iteration=True)
    assert_close(layer(y), kind()(y))
    (layer(y) * rand(*y.shape, dtype=y.dtype)).sum().backward()
    weights, penalties = layer.parameters()
    assert weights.grad.abs().min() > 0
    assert penalties.grad.abs().min() > 0
    history = layer.history(y)
    assert history.shape == (1, len(penalties))
    assert (layer.history(y, weight=0.0)[0, -1] - history[0, -1]).abs() > 0


def test_what_cannot_work_is_refused():
    with pytest.raises(ValueError, match="checkpoint"):
        tr.SuppressReflection(backward="implicit")
    with pytest.raises(ValueError, match="on the gradient"):
        LaplacianHQS(priors.HessianTV(0.1), [0.1])
