import pytest
import torch
from torch.testing import assert_close

import torchrestore as tr
from tests.helpers import photo, randn


def grey_of(image):
    return torch.einsum("...chw,c->...hw", image, image.new_tensor([0.299, 0.587, 0.114]))


@pytest.mark.parametrize("guided", [False, True])
def test_wls_minimises_its_objective(guided):
    y = photo(20, 24).double()
    guide = photo(20, 24, "coffee").double() if guided else None
    log = (grey_of(guide if guided else y) + 0.01).log()
    x = tr.WLSSmooth(0.7, 1.4, tol=1e-10)(y, guide).requires_grad_()
    terms = [x.diff(dim=d).square() / (log.diff(dim=d).abs() ** 1.4 + 1e-4) for d in (-1, -2)]
    ((x - y).square().sum() + 0.7 * sum(term.sum() for term in terms)).backward()
    assert x.grad.abs().max() < 1e-6


def test_the_scales_are_wls_results():
    y = photo(30, 34).double()
    parts = tr.DetailEnhance((3, 0, 1), 0.1, limit=None, per_channel=True).estimate(y)
    smooth = [y] + [tr.WLSSmooth(weight)(y) for weight in (0.1, 0.4, 1.6)]
    details = [a - b for a, b in zip(smooth, smooth[1:], strict=False)]
    assert_close(parts.details, torch.stack(details, 1), atol=1e-5, rtol=0)
    assert_close(parts.base, smooth[-1], atol=1e-5, rtol=0)
    assert_close(parts.image, smooth[-1] + 3 * details[0] + details[2], atol=1e-5, rtol=0)


def test_boosting_is_bounded_and_keeps_chroma():
    y = photo(30, 34)
    change = tr.DetailEnhance((3.0,), 1.0, limit=0.02)(y) - y
    assert 0.03 < change.abs().max() < 0.0401
    assert change.std(1).max() < 1e-6


@pytest.mark.parametrize("layer", [tr.WLSSmooth(), tr.DetailEnhance()])
def test_gradcheck(layer):
    y = (0.5 + 0.1 * randn(1, 3, 6, 7)).requires_grad_()
    assert torch.autograd.gradcheck(layer, [y], fast_mode=True)
