import pytest
import torch
from torch.nn import functional as F
from torch.testing import assert_close

from tests.helpers import rand, randn
from torchrestore.laplacian import grid, solve_grid


def system(height, width, batch=2, channels=1):
    shapes = (height, width), (height, width - 1), (height - 1, width)
    weights = [0.1 + rand(batch, channels, *shape, seed=i) for i, shape in enumerate(shapes)]
    return [randn(2, 3, height, width), *weights]


def apply(x, u, across, down):
    flow_x, flow_y = (
        F.pad(across * x.diff(dim=3), (1, 1)),
        F.pad(down * x.diff(dim=2), (0, 0, 1, 1)),
    )
    return u * x - flow_x.diff(dim=3) - flow_y.diff(dim=2)


@pytest.mark.parametrize("method", ["auto", "hsc", "abf"])
@pytest.mark.parametrize("size", [(1, 1), (1, 200), (200, 1), (2, 150), (17, 29)], ids=str)
@pytest.mark.parametrize("shared", [(2, 1), (1, 1), (2, 3), (1, 3)], ids=str)
def test_inverts_the_operator(method, size, shared):
    x, *weights = system(*size, *shared)
    assert_close(solve_grid(apply(x, *weights), *weights, tol=1e-11, method=method), x)


@pytest.mark.parametrize("data", [0.0, 0.3])
def test_constant_weights_need_no_hierarchy(data, monkeypatch):
    monkeypatch.setattr(grid.HSC, "__init__", None)
    x = randn(2, 3, 14, 15)
    x -= x.mean((2, 3), keepdim=True)
    assert_close(solve_grid(apply(x, data, 2.0, 2.0), data, 2.0, 2.0), x)


@pytest.mark.parametrize("constant", [False, True])
def test_first_and_second_derivatives(constant):
    rhs, *weights = system(12, 13)
    inputs = [a.requires_grad_() for a in (rhs, *(w ** (not constant) for w in weights))]

    def function(*arguments):
        return solve_grid(*arguments, tol=1e-13)

    assert torch.autograd.gradcheck(function, inputs, fast_mode=True)
    assert torch.autograd.gradgradcheck(function, inputs, fast_mode=True)


def test_the_backward_pass_builds_nothing(monkeypatch):
    inputs = [a.float().requires_grad_() for a in system(12, 13)]
    x = solve_grid(*inputs)
    monkeypatch.setattr(grid.HSC, "__init__", None)
    x.square().sum().backward()
    assert all(a.grad.any() for a in inputs)


@pytest.mark.parametrize("position", range(4))
@pytest.mark.parametrize("bad", [torch.nan, torch.inf])
def test_a_nan_stays_in_its_image(position, bad):
    inputs = system(12, 13)
    expected = solve_grid(*inputs)
    inputs[position][0, :, 2, 2] = bad
    x = solve_grid(*inputs)
    assert x[0].isnan().all()
    assert torch.equal(x[1], expected[1])


def test_bad_weights():
    rhs, u, across, down = system(5, 6)
    with pytest.raises(ValueError, match=r"weight_x must have shape \(2, 1, 5, 5\)"):
        solve_grid(rhs, u, down, across)
    with pytest.raises(ValueError, match="weight_y must not be negative"):
        solve_grid(rhs, u, across, -down)
