import numpy as np
import pytest
import torch
from skimage import restoration
from torch.testing import assert_close

import torchrestore as tr
from tests.helpers import noisy, photo
from torchrestore.metrics import psnr

CLEAN = photo(256, 256)[..., 10:106, 60:156]


def test_tv_matches_scikit_image():
    y = noisy(CLEAN[..., :32, :32].double(), 0.1)
    options = {"eps": 0, "max_num_iter": 3000, "channel_axis": 0}
    expected = restoration.denoise_tv_chambolle(y[0].numpy(), 0.1, **options)
    result = tr.TVDenoise(0.1, couple_channels=False, tol=1e-6)(y)[0]
    np.testing.assert_allclose(result, expected, atol=3e-3)


@pytest.mark.parametrize("sigma", [0.03, 0.1, 0.2])
@pytest.mark.parametrize("layer", [tr.TVDenoise, tr.STVDenoise, tr.TGVDenoise])
def test_automatic_weights_are_near_the_best(layer, sigma):
    y = noisy(CLEAN, sigma)
    chosen = layer().global_estimates(y)["weight"]
    scores = [psnr(layer()(y, weight=factor * chosen), CLEAN) for factor in (1, 0.6, 1.6)]
    assert scores[0] > max(*scores[1:], psnr(y, CLEAN) + 3) - 0.3


def test_tgv_keeps_a_ramp_that_tv_flattens():
    ramp = torch.linspace(0, 1, 16).expand(1, 1, 16, 16)
    assert (tr.TGVDenoise(0.1, iterations=200)(ramp) - ramp).abs().max() < 2e-3
    assert (tr.TVDenoise(0.1)(ramp) - ramp).abs().max() > 0.05


def test_l0_recovers_flat_regions_and_keeps_the_mean():
    steps = torch.full((1, 3, 32, 32), 0.2)
    steps[..., 8:24, 12:] = 0.8
    y = noisy(steps, 0.02)
    assert (tr.L0Smooth(iterations=20)(y) - steps).abs().max() < 0.02
    result = tr.L0Smooth()(y)
    assert (result - steps).abs().mean() < 0.005
    assert_close(result.mean((2, 3)), y.mean((2, 3)))


@pytest.mark.parametrize("layer", [tr.TVDenoise, tr.STVDenoise, tr.TGVDenoise, tr.WNNMDenoise])
@pytest.mark.parametrize("bad", [torch.nan, torch.inf])
def test_automatic_weights_keep_a_bad_image_to_itself(layer, bad):
    y = noisy(torch.cat([CLEAN, CLEAN])[..., :20, :20], 0.05)
    expected = layer()(y[1:])
    y[0] = bad
    assert_close(layer()(y)[1:], expected, atol=1e-4, rtol=0)


def test_the_stv_window_reaches_both_priors():
    y = noisy(photo(16, 16), 0.1)
    terms = [tr.priors.STV(0.03, sigma=0.5), tr.priors.HessianSTV(0.01, sigma=0.5)]
    narrow = tr.STVDenoise(0.03, 0.01, sigma=0.5)(y)
    assert torch.allclose(narrow, tr.solvers.FISTA(terms, iterations=15)(y), atol=1e-6)
    assert not torch.allclose(narrow, tr.STVDenoise(0.03, 0.01)(y), atol=1e-3)
