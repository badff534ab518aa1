import pytest
import torch
from scipy import optimize
from torch.nn import functional as F
from torch.testing import assert_close

import torchrestore as tr
from tests.helpers import noisy, photo, rand, randn
from torchrestore.metrics import psnr
from torchrestore.operators import BlockMatching, Gradient
from torchrestore.priors.low_rank import scale_singular_values, shrink_groups


def crop(channels, side=40):
    return photo(200, 200, channels=channels)[..., 30 : 30 + side, 70 : 70 + side]


def cauchy(image, gamma):
    return (image + gamma * torch.tan(torch.pi * (rand(*image.shape) - 0.5)).float()).clamp(0, 1)


def soft(square):
    return (1 - (square + 1e-12).rsqrt()).relu()


def test_block_matching_equals_brute_force():
    image, width = rand(2, 11, 13), 13
    patches = F.unfold(image[None], 3)[0].T.reshape(9, 11, -1)
    for group in next(BlockMatching(3, 6, 2, 3).groups(image))[:, :, 0].tolist():
        row, column = divmod(group[0], width)
        near = [
            (i, j) for i in range(9) for j in range(11) if max(abs(i - row), abs(j - column)) < 4
        ]
        near.sort(key=lambda place: (patches[place] - patches[row, column]).norm())
        assert group == [i * width + j for i, j in near[:6]]


@pytest.mark.parametrize("shift", range(4))
def test_groups_cover_the_image_in_bounded_batches(shift):
    image = rand(2, 70, 75)
    groups = list(BlockMatching(4, 2, 4, 2).groups(image, shift))
    assert len(groups) > 1
    assert max(map(len, groups)) <= 256
    assert_close(shrink_groups(image, groups, lambda patches, _: patches), image)


@pytest.mark.parametrize("shape", [(3, 7, 4), (3, 4, 7)])
def test_shrinkage_equals_the_svd(shape):
    matrices = randn(*shape)
    u, s, v = torch.linalg.svd(matrices, full_matrices=False)
    assert_close(scale_singular_values(matrices, soft), u * (s - 1).relu()[:, None] @ v)


@pytest.mark.parametrize("values", [(3, 2, 0.5, 0.1), (2, 2, 2, 0.5), (3, 3, 0, 0), (0, 0, 0, 0)])
def test_shrinkage_has_the_exact_gradient_at_repeated_singular_values(values):
    u, v = (torch.linalg.qr(randn(n, 4, seed=n)).Q for n in (6, 4))
    matrix = (u * torch.tensor(values) @ v).requires_grad_()
    assert torch.autograd.gradcheck(lambda m: scale_singular_values(m, soft), matrix)


def test_wnnm_gradients_match_finite_differences():
    layer = tr.WNNMDenoise(iterations=2, matching=BlockMatching(3, 8, 3, 3))
    y = noisy(crop(1, 9).double(), 0.05).requires_grad_()
    sigma = torch.tensor(0.05, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(
        lambda y, s: layer(y, sigma=s), (y, sigma), fast_mode=True, eps=1e-8
    )


@pytest.mark.parametrize("channels", [1, 3])
def test_wnnm_beats_tv(channels):
    clean = crop(channels)
    y = noisy(clean, 0.1)
    best_tv = max(psnr(tr.TVDenoise(w)(y), clean) for w in (0.05, 0.08, 0.12))
    assert psnr(tr.WNNMDenoise(0.1)(y), clean) > best_tv + 0.3
    assert_close(tr.WNNMDenoise(0.0, iterations=1)(y), y, atol=1e-4, rtol=0)


@pytest.mark.parametrize("channels", [1, 3])
def test_cauchy_beats_the_median(channels):
    clean = crop(channels)
    y = cauchy(clean, 0.02)
    median = (
        F.pad(y, [1] * 4, mode="replicate").unfold(2, 3, 1).unfold(3, 3, 1).flatten(4).median(4)
    )
    assert psnr(tr.CauchyDenoise()(y), clean) > psnr(median.values, clean) + 1.5


@pytest.mark.parametrize("size", [(128, 128), (1100, 1000)])
def test_gamma_is_estimated(size):
    found = tr.CauchyDenoise().global_estimates(cauchy(photo(*size, "coffee", 1), 0.04))
    assert found["gamma"].item() == pytest.approx(0.04, rel=0.25)


def test_cauchy_stops_once_its_energy_settles():
    y = cauchy(crop(1, 16), 0.02)
    early, fixed, late = (
        tr.CauchyDenoise(0.02, iterations=n, tol=tol)(y) for n, tol in ((14, 1), (11, 0), (14, 0))
    )
    assert torch.equal(early, fixed)
    assert not torch.equal(early, late)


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
