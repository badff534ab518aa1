import pytest
import torch
from torch.testing import assert_close

import torchrestore as tr
from tests.helpers import noisy, photo, rand, seeded
from torchrestore import operators, priors
from torchrestore.metrics import psnr

CLEAN = photo(256, 256)[..., 10:106, 60:156]


@pytest.mark.parametrize("prior", ["tv+hessian", "tv", "stv", "hyper-laplacian", priors.TV(2e-3)])
def test_deconvolution_restores_the_border_too(prior):
    blur = operators.Blur(operators.shake_kernel(13, seeded(2)))
    y, truth = noisy(blur(CLEAN), 0.005), blur.frame(CLEAN)
    result = tr.Deconvolve(prior=prior)(y, blur.kernel)
    assert psnr(result, truth) > psnr(y, truth) + 6
    assert psnr(result[..., :4], truth[..., :4]) > psnr(y[..., :4], truth[..., :4]) + 2


def test_inpainting_and_super_resolution_beat_their_first_guess():
    box = torch.ones(2, 2) / 4
    for operator in (
        operators.Mask(rand(96, 96) > 0.6),
        operators.BlurDownsample(box, 2, "periodic"),
    ):
        y = operator(CLEAN)
        result = tr.solvers.ADMM([priors.TV(3e-4), priors.HessianTV(3e-4)])(y, operator)
        assert psnr(result, CLEAN) > psnr(operator.first_guess(y), CLEAN) + 0.5


@pytest.mark.parametrize("hidden", [0.0, 1e3, torch.nan])
@pytest.mark.parametrize("weight", [None, 2e-3])
def test_what_lies_under_weight_0_has_no_effect(hidden, weight):
    blur = operators.Blur(operators.shake_kernel(9, seeded(2)))
    y = noisy(blur(CLEAN), 0.01)
    known = torch.ones_like(y[:, :1])
    known[..., 20:50, :40] = 0
    layer = tr.Deconvolve(weight, iterations=4)
    result = layer(y.where(known > 0, hidden), blur.kernel, data_weight=known)
    assert_close(result, layer(y, blur.kernel, data_weight=known))
