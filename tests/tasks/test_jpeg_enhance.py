import itertools

import numpy as np
import pytest
import torch
from skimage.exposure import equalize_hist
from torch.testing import assert_close

import torchrestore as tr
from tests.helpers import dense, photo, rand, randn
from torchrestore.metrics import psnr
from torchrestore.operators.jpeg import compress
from torchrestore.tasks.dehaze.synthetic import day_haze
from torchrestore.tasks.jpeg.enhance import detail_energy, smooth_borders
from torchrestore.tasks.jpeg.matting import matting_laplacian, refine_matte

TRUTH = photo(250, 370, "motorcycle")[..., 60:156, 100:228]
DARK = compress(TRUTH**2, 40)


def levin(guide, eps):
    """The matrix, window by window, as in Levin et al. 2008, Eq. 12."""
    channels, height, width = guide.shape
    index = torch.arange(height * width).reshape(height, width)
    matrix = torch.zeros(height * width, height * width).double()
    for i, j in itertools.product(range(height - 2), range(width - 2)):
        pixels = index[i : i + 3, j : j + 3].flatten()
        colours = guide.flatten(1)[:, pixels]
        centred = colours - colours.mean(1, keepdim=True)
        inverse = (centred @ centred.T / 9 + eps / 9 * torch.eye(channels).double()).inverse()
        matrix[pixels[:, None], pixels] += torch.eye(9) - (1 + centred.T @ inverse @ centred) / 9
    return matrix


@pytest.mark.parametrize("channels", [1, 3])
def test_matting_matches_the_dense_matrix(channels):
    guide, coarse = rand(1, channels, 6, 7), rand(1, 1, 6, 7, seed=1)
    matrix = levin(guide[0], 1e-3)
    assert_close(dense(matting_laplacian(guide, 1e-3), (1, 6, 7)), matrix)
    exact = torch.linalg.solve(torch.eye(42) + 20 * matrix, coarse.flatten())
    assert_close(refine_matte(coarse, guide, 20).flatten(), exact, atol=5e-3, rtol=0)


def test_border_smoothing_matches_a_dense_solve():
    def steps(x):
        return torch.cat([view.diff()[..., 7::8].flatten() for view in (x, x.mT)])

    texture, matrix = randn(1, 1, 16, 24), dense(steps, (1, 16, 24))
    exact = torch.linalg.solve(torch.eye(384) + 0.7 * matrix.T @ matrix, texture.flatten())
    assert_close(smooth_borders(texture, 0.7).flatten(), exact)


def test_detail_ignores_the_three_lowest_frequencies():
    wave = torch.cos((torch.arange(8.0) + 0.5) * torch.pi / 8)
    assert detail_energy(1 + wave + wave[:, None]).item() < 1e-4
    assert detail_energy(wave * wave[:, None]).item() == pytest.approx(16, rel=1e-4)


@pytest.mark.parametrize("grey", [False, True])
def test_it_beats_the_curve_alone(grey):
    truth = TRUTH.mean(1, keepdim=True) if grey else TRUTH
    y = compress(truth**2, 40)
    result = tr.JPEGEnhance(torch.sqrt)(y)
    assert psnr(result, truth) > psnr(y.sqrt(), truth) + (0.3 if grey else 0.6)
    assert_close(result, tr.JPEGEnhance(0.5, 40)(y))


def test_the_mask_finds_detail():
    scene = torch.full((1, 64, 128), 0.4) + torch.linspace(0, 0.1, 128)
    scene[..., 64:] += 0.05 * randn(64, 64).float()
    mask = tr.JPEGEnhance(1.0, 60).estimate(compress(scene, 60)).mask
    assert mask[..., :40].max() < 0.15 < 0.5 < mask[..., 80:].min()


def test_cropping_moves_the_grid_along():
    layer = tr.JPEGEnhance(0.5)
    whole, part = layer(DARK)[..., 3:, 5:], layer(DARK[..., 3:, 5:])
    wrong = layer(DARK[..., 3:, 5:], grid=(0, 0), quality=40)
    assert (part - whole).abs().mean() < 0.2 * (wrong - whole).abs().mean()


def test_the_tangent_gain_is_the_slope_and_for_haze_one_over_the_transmission():
    y = compress(0.3 + 0.4 * TRUTH, 50)
    structure, texture, _ = tr.JPEGEnhance(1.0).decompose(y)
    tangent = tr.JPEGEnhance(torch.sqrt, gain="tangent")(y)
    assert_close(tangent, structure.sqrt() + texture / (2 * structure.sqrt()), atol=1e-4, rtol=0)
    transmission = torch.linspace(0.7, 0.9, 128).expand(1, 1, 96, 128)
    for gain in ("secant", "tangent"):
        result = tr.JPEGEnhance(tr.Dehaze(), gain=gain)(y, transmission=transmission, airlight=0.8)
        assert_close(result, (structure - 0.8 + texture) / transmission + 0.8, atol=1e-4, rtol=0)


@pytest.mark.parametrize("name", ["Dehaze", "NightDehaze", "UnderwaterDehaze", "NIRDehaze"])
def test_every_dehazer_plugs_in(name):
    dehaze, hazy = getattr(tr, name)(), day_haze(TRUTH)
    extra = (TRUTH.mean(1, keepdim=True),) if name == "NIRDehaze" else ()
    y = compress(hazy, 50)

    def border_steps(x):
        return x.diff()[..., 7::8].abs().mean() / x.diff().abs().mean()

    result, plain = tr.JPEGEnhance(dehaze)(y, *extra), dehaze(y, *extra)
    truth = dehaze(hazy, *extra)
    true = border_steps(truth)
    assert psnr(result, truth) > psnr(plain, truth) - 0.2
    assert border_steps(result) - true < 0.6 * (border_steps(plain) - true)


@pytest.mark.parametrize("curve", [torch.sqrt, tr.EqualizeHistogram(3), tr.Dehaze()])
def test_tiles_share_the_grid_the_tables_and_the_curve(curve):
    layer, y = tr.JPEGEnhance(curve), DARK[..., 3:, 5:]
    assert (tr.Tiled(layer, 96, 48)(y) - layer(y)).abs().mean() < 3e-4


def test_gradients_match_finite_differences():
    y = (0.2 + 0.6 * photo(10, 18).double()).requires_grad_()
    layer = tr.JPEGEnhance(torch.sqrt, 30, iterations=3, matting=1.0)
    assert torch.autograd.gradcheck(layer, y, fast_mode=True)


def test_curves_match_numpy_and_scikit_image():
    outputs = [0.0, 0.5, 0.6, 1.0]
    expected = np.interp(DARK.numpy(), np.linspace(0, 1, 4), outputs)
    assert_close(tr.ToneCurve(outputs)(DARK), torch.from_numpy(expected).float())
    y = 0.2 + 0.5 * TRUTH[0, 0]
    assert (
        np.abs(tr.EqualizeHistogram()(y[None])[0].numpy() - equalize_hist(y.numpy())).mean() < 0.005
    )
    limited = tr.EqualizeHistogram(2).global_estimates(DARK)["outputs"].flatten()
    assert limited.diff().max() * 255 < 2.001
    assert limited[-1] == pytest.approx(1, abs=1e-5)


def test_a_function_of_single_values_is_saved_and_others_are_refused(tmp_path):
    exponents = torch.tensor([0.5, 0.6, 0.7])[:, None, None]
    for curve in (torch.sqrt, lambda x: x**exponents, 0.5, tr.Dehaze()):
        layer = tr.JPEGEnhance(curve, 40)
        tr.save(layer, tmp_path / "layer.safetensors")
        assert_close(tr.load(tmp_path / "layer.safetensors")(DARK), layer(DARK), atol=5e-3, rtol=0)
    for curve in (lambda x: x / x.amax(), lambda x: x / torch.ones(96, 128)):
        with pytest.raises(ValueError, match="cannot hold"):
            tr.save(tr.JPEGEnhance(curve), tmp_path / "other.safetensors")


def test_bad_arguments_are_named():
    for curve in ("sqrt", tr.Dehaze):
        with pytest.raises(TypeError, match="curve"):
            tr.JPEGEnhance(curve)
    with pytest.raises(ValueError, match="curve must return"):
        tr.JPEGEnhance(lambda x: x.mean(1))(DARK)
    with pytest.raises(ValueError, match="grid"):
        tr.JPEGEnhance(0.5)(DARK, grid=(0.5, 1))
    with pytest.raises(ValueError, match="2 images"):
        tr.JPEGEnhance(0.5)(DARK, quality=torch.ones(2, 3, 8, 8))
