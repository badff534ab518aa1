import pytest
import torch
from scipy import optimize
from torch.nn import functional as F
from torch.testing import assert_close

import torchrestore as tr
from tests.helpers import noisy, photo, rand, randn
from torchrestore.metrics import psnr
from torchrestore.operators import Gradient


@pytest.mark.parametrize(
    ("method", "bands", "guide"),
    [
        ("matched", slice(3), lambda x: 0.9 - 0.5 * x[:, :1]),
        ("spectral", slice(3), lambda x: 0.8 * x[:, ::2] + 0.15),
        ("flash", slice(3), lambda x: 0.8 * x + 0.15),
        ("matched", slice(2, 3), lambda x: 0.9 * x[:, :2]),
    ],
    ids=["reversed infrared", "dark flash", "visible flash", "blue band"],
)
def test_a_guide_beats_tv(method, bands, guide):
    scene = photo(64, 64)
    clean = scene[:, bands]
    y = noisy(clean, 0.15)
    x = tr.GuidedDenoise(method=method)(y, guide(scene))
    assert psnr(x, clean) > psnr(tr.TVDenoise()(y), clean) + 1


def test_the_spectral_method_minimises_the_thesis_cost():
    y, guide, mask = rand(1, 1, 4, 4), rand(1, 2, 4, 4, seed=1), rand(1, 1, 4, 4, seed=2).round()
    m, gradient = 1 + 4 * mask, Gradient()

    def cost(x):
        spectral = (gradient(x) - gradient(guide)).abs().sum((1, 2))
        return (m * ((x - y) ** 2 / 0.1 + gradient(x).abs().sum(2)) + spectral).sum()

    layer = tr.GuidedDenoise(0.05, method="spectral", alpha=1, iterations=300)
    free = y.clone().requires_grad_()
    optimiser = torch.optim.Adam([free])
    for k in range(600):
        optimiser.param_groups[0]["lr"] = 0.05 * 0.99**k
        optimiser.zero_grad()
        cost(free).backward()
        optimiser.step()
    assert cost(layer(y, guide, mask=mask)) < cost(free) * 1.002


def test_the_mask_keeps_flash_shadows_and_highlights_out():
    clean = torch.full((1, 3, 48, 48), 0.3)
    guide = torch.full((1, 1, 48, 48), 0.6)
    guide[..., 6:18, 6:18], guide[..., 30:40, 30:40] = 0.02, 1.0
    y, layer = noisy(clean, 0.1), tr.GuidedDenoise()
    result = layer.estimate(y, guide)
    assert result.mask[0, 0, [12, 35, 12], [12, 35, 38]].round().tolist() == [1, 1, 0]
    assert (result.image - clean)[..., 6:18, 6:18].mean().abs() < 0.02
    everywhere = torch.ones_like(guide)
    assert_close(layer(y, guide, mask=everywhere), layer(y, guide.flip(-1), mask=everywhere))


def test_coarse_grain_gets_more_weight_than_its_finest_part_suggests():
    grain = F.avg_pool2d(0.2 * randn(1, 1, 161, 161), 2, 1).float()
    white = tr.estimate_noise(grain) * randn(1, 1, 160, 160).float()
    coarse, fine = (tr.GuidedDenoise().global_estimates(0.5 + n, 0 * n) for n in (grain, white))
    assert coarse["weight"] > 1.5 * fine["weight"]


def test_a_guide_that_does_not_fit_is_refused():
    with pytest.raises(ValueError, match="same size"):
        tr.GuidedDenoise()(photo(8, 8), photo(8, 9))
    with pytest.raises(ValueError, match="pairs the channels"):
        tr.GuidedDenoise(method="flash")(photo(8, 8), photo(8, 8, channels=1))


def test_reflectance_solves_the_constrained_problem():
    wavelength = torch.linspace(0, 1, 23, dtype=torch.float64)
    basis = torch.cos(torch.pi * torch.arange(5)[:, None] * wavelength)
    responses = torch.exp(-60 * (wavelength - torch.linspace(0.05, 0.95, 5)[:, None]) ** 2) / 5
    bands = rand(1, 5, 1, 6) ** 4
    spectra = tr.SpectralReflectance(basis, responses, smoothness=0.01)(bands)
    assert (tr.SpectralReflectance(basis, responses, iterations=0)(bands) < 0).any()
    bend = (0.01 * responses.square().sum(1).mean()).sqrt() * basis.diff(n=2).T
    matrix = torch.cat([responses @ basis.T, bend]).numpy()
    for pixel, spectrum in zip(bands[0, :, 0].T, spectra[0, :, 0].T, strict=True):
        target = F.pad(pixel, (0, 21)).numpy()
        best = optimize.minimize(
            lambda c, t=target: ((matrix @ c - t) ** 2).sum(),
            [1, 0, 0, 0, 0],
            constraints=optimize.LinearConstraint(basis.T.numpy(), 0),
            tol=1e-14,
        )
        assert_close(spectrum, torch.from_numpy(best.x) @ basis, atol=3e-3, rtol=0)


def test_the_response_curves_are_inverted():
    ambient, true = photo(16, 20), torch.linspace(0, 1, 200)
    powers = torch.tensor([0.8, 1.0, 1.3])[:, None]
    layer = tr.GuidedDenoise(0.0, response=0.1 + 0.9 * true**powers)
    recorded = 0.1 + 0.9 * ambient ** powers[..., None]
    assert (layer(recorded, ambient) - ambient).abs().max() < 3e-3
    with pytest.raises(ValueError, match="rising"):
        tr.GuidedDenoise(response=torch.ones(3, 4))


def test_presmoothing_comes_before_the_solve():
    from scipy import ndimage

    y = noisy(photo(16, 20), 0.2)
    smooth = torch.from_numpy(ndimage.gaussian_filter(y, (0, 0, 1, 1), mode="nearest", truncate=3))
    ours = tr.GuidedDenoise(0.0, method="flash", presmooth=1.0)(y, y)
    assert (ours - smooth).abs().max() < 1e-3
