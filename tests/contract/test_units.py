"""Denoisers and deconvolvers take any units, and leave alone what needs no repair."""

import functools
import warnings

import pytest
import torch

import torchrestore as tr
from tests.contract.case import all_cases
from tests.helpers import drawing, noisy, photo, seeded
from torchrestore import fidelity, operators, priors, solvers
from torchrestore.metrics import psnr

CLEAN = photo(256, 256)[..., 30:94, 80:144]
BLUR = operators.Blur(operators.shake_kernel(7, seeded(2)))
UNITS = [(1 / 256, 0.0), (1 / 16, 3.0), (2.0, -1.0), (65535.0, -9000.0)]


def shipped(name):
    return functools.partial(tr.pretrained, name)


def few_groups():
    return operators.BlockMatching(5, 12, 4, 6)


DENOISERS = {
    "Denoise": tr.Denoise,
    "TV": tr.TVDenoise,
    "STV": functools.partial(tr.STVDenoise, iterations=4),
    "TGV": functools.partial(tr.TGVDenoise, iterations=6),
    "WNNM": lambda: tr.WNNMDenoise(iterations=2, matching=few_groups()),
    "Cauchy": lambda: tr.CauchyDenoise(iterations=2, matching=few_groups()),
    "L0": functools.partial(tr.L0Smooth, None),
    "white": shipped("denoise"),
    "camera": shipped("denoise-camera"),
    "HQS": lambda: solvers.HQS(priors.HyperLaplacian(), iterations=6),
    "ADMM": lambda: solvers.ADMM(priors.NormalizedSparsity(), iterations=6),
    "L1": lambda: solvers.ADMM(priors.TV(), fidelity=fidelity.L1(), iterations=6),
    "Tiled": lambda: tr.Tiled(tr.TGVDenoise(iterations=3), 48, 16),
}
DECONVOLVERS = {
    "default": tr.Deconvolve,
    "hyper-laplacian": functools.partial(tr.Deconvolve, prior="hyper-laplacian"),
    "learned": shipped("deconvolve"),
}


@pytest.fixture(autouse=True)
def _no_gradients():
    with torch.no_grad():
        yield


def assert_any_units(restore, y, least=50):
    expected = restore(y, 1.0)
    for scale, offset in UNITS:
        assert psnr((restore(scale * y + offset, scale) - offset) / scale, expected) > least


@pytest.mark.parametrize("name", DENOISERS)
def test_automatic_denoising(name):
    layer = DENOISERS[name]()
    assert_any_units(lambda y, _: layer(y), noisy(CLEAN, 0.06), 40 if name == "Cauchy" else 50)


@pytest.mark.parametrize("name", DECONVOLVERS)
def test_automatic_deconvolution(name):
    layer = DECONVOLVERS[name]()
    assert_any_units(lambda y, _: layer(y, BLUR.kernel), noisy(BLUR(CLEAN), 0.01), 45)


def test_guided_denoising_with_the_guide_in_its_own_units():
    layer = tr.GuidedDenoise(iterations=6)
    assert_any_units(lambda y, scale: layer(y, CLEAN[:, :1] / scale), noisy(CLEAN, 0.06), 40)


@pytest.mark.parametrize(
    "restore",
    [
        lambda y, scale: tr.TGVDenoise(0.08 * scale)(y),
        lambda y, scale: solvers.ADMM(priors.TV(0.08 * scale))(y),
        lambda y, scale: tr.Deconvolve(0.04 * scale)(y, torch.ones(1, 1)),
        lambda y, scale: tr.pretrained("denoise")(y, 0.06 * scale),
    ],
)
def test_a_given_setting_keeps_its_meaning(restore):
    assert_any_units(restore, noisy(CLEAN, 0.06), 40)


@pytest.mark.parametrize(
    "name", ["Denoise", "TV", "STV", "TGV", "WNNM", "Cauchy", "white", "camera"]
)
def test_a_drawing_is_left_as_it_is(name):
    assert psnr(DENOISERS[name]()(drawing()), drawing()) > 45


@pytest.mark.parametrize("layer", [tr.WNNMDenoise, tr.CauchyDenoise])
@pytest.mark.parametrize("level", [1e-6, 0.1])
def test_repeated_singular_values_stay_finite(layer, level):
    board = ((torch.arange(24)[:, None] // 3 + torch.arange(24) // 3) % 2).float()
    for y in (torch.eye(24)[None], board[None], drawing(40)):
        assert layer(level, iterations=2)(y).isfinite().all()


@pytest.mark.parametrize("name", ["Denoise", "white", "camera"])
def test_noise_with_no_colour_is_removed(name):
    layer, grey = DENOISERS[name](), CLEAN.mean(1, keepdim=True)
    y = noisy(grey, 0.08)
    alone = psnr(layer(y), grey)
    assert psnr(layer(y.repeat(1, 3, 1, 1)), grey.repeat(1, 3, 1, 1)) > alone - 0.1
    assert psnr(layer(CLEAN + y - grey), CLEAN) > alone - 1


def test_channels_last_is_named():
    with pytest.warns(UserWarning, match=r"\(H, W, C\)"):
        tr.TVDenoise(0.1, iterations=2)(CLEAN[0].movedim(0, -1))


@pytest.mark.parametrize(
    "name",
    [
        *("Dehaze", "NightDehaze", "NIRDehaze", "UnderwaterDehaze"),
        *("JPEGEnhance", "DictionaryDeblock", "LearnedDeblock", "ResidualCNN", "JointMixture"),
    ],
)
def test_a_layer_that_knows_white_warns_of_other_units(name):
    case = all_cases()[name]
    layer, y = case.build(), case.batch()[:1]
    first, *rest = case.arguments(y)
    with warnings.catch_warnings(action="error"):
        layer(first, *rest)
    for other in (255 * first, 2 * first - 1, 1.2 * first - 0.28):
        with pytest.warns(UserWarning, match="1 for white"):
            layer(other, *rest)
