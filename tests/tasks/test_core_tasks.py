import numpy as np
import pytest
import torch
from skimage import metrics, restoration
from torch.testing import assert_close

import torchrestore as tr
from tests.helpers import noisy, photo, rand, seeded
from torchrestore import operators, priors
from torchrestore.metrics import psnr
from torchrestore.noise import visible_noise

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


@pytest.mark.parametrize("name", ["camera", "astronaut", "coffee"])
@pytest.mark.parametrize("sigma", [0.02, 0.1])
def test_noise_estimate(name, sigma):
    y = noisy(tr.samples.photograph(name), sigma)
    assert tr.estimate_noise(y) == pytest.approx(sigma, rel=0.08)
    y = y.clamp(0, 1)
    y[..., :100, :] = 0.3  # a painted border
    assert tr.estimate_noise(y) == pytest.approx(sigma, rel=0.1)


@pytest.mark.parametrize("name", ["astronaut", "camera"])
def test_smeared_noise_is_found_and_texture_is_not(name):
    clean = tr.samples.photograph(name)
    grain = operators.Blur(operators.gaussian_kernel(0.8), "periodic")(noisy(0 * clean, 0.2))
    y = clean + grain
    assert psnr(tr.TVDenoise()(y), clean) > psnr(y, clean) + 3
    for image in (noisy(clean, 0.05), tr.samples.photograph("grass")):
        assert visible_noise(image) == tr.estimate_noise(image)


def test_scores_match_scikit_image():
    y = noisy(CLEAN, 0.05).clamp(0, 1)
    pair = CLEAN[0].numpy(), y[0].numpy()
    assert psnr(y, CLEAN).item() == pytest.approx(metrics.peak_signal_noise_ratio(*pair), abs=1e-3)
    options = {"gaussian_weights": True, "use_sample_covariance": False, "channel_axis": 0}
    expected = metrics.structural_similarity(*pair, data_range=1, **options)
    assert tr.metrics.ssim(y, CLEAN).item() == pytest.approx(expected, abs=1e-3)
