import pytest
import torch
from torch.testing import assert_close

import torchrestore as tr
from tests.helpers import photo, rand, seeded
from torchrestore.metrics import psnr, ssim
from torchrestore.tasks.dehaze import cues, water
from torchrestore.tasks.dehaze.nir import brighten_shadows
from torchrestore.tasks.dehaze.synthetic import day_haze, night_haze, underwater

SINGLE = [tr.Dehaze, tr.NightDehaze, tr.UnderwaterDehaze]
LIGHT = torch.tensor([0.85, 0.87, 0.9])[:, None, None]


@pytest.fixture(scope="module")
def clean():
    return photo(96, 128, "motorcycle")


def test_a_given_transmission_and_airlight_invert_the_model(clean):
    t = 0.3 + 0.6 * rand(1, 1, 96, 128).float()
    y = t * clean + (1 - t) * LIGHT
    given = {"transmission": t, "airlight": (0.85, 0.87, 0.9)}
    assert_close(tr.Dehaze()(y, **given), clean)
    assert_close(tr.UnderwaterDehaze(balance=False)(y, **given), clean)
    assert_close(tr.NIRDehaze(0.0, gamma=1)(y, y, **given), clean, atol=1e-4, rtol=0)
    glow = torch.full_like(y, 0.05)
    assert_close(tr.NightDehaze(brighten=0)(y + glow, glow=glow, **given), clean)


@pytest.mark.parametrize("prior", cues.PRIORS)
def test_day_haze_is_found_and_removed(clean, prior):
    y = day_haze(clean)
    result = tr.Dehaze(prior=prior).estimate(y)
    assert psnr(result.image, clean) > psnr(y, clean) + 6
    assert (result.airlight - LIGHT).abs().max() < 0.08
    assert (result.transmission - torch.linspace(0.3, 0.9, 96)[:, None]).abs().mean() < 0.1


def test_a_lamp_is_not_taken_for_the_airlight(clean):
    y = 0.7 * day_haze(clean)
    lit = y.clone()
    lit[..., 60:66, 60:66] = 1
    assert_close(cues.find_airlight(lit), cues.find_airlight(y), atol=0.02, rtol=0)


def test_the_ellipsoid_prior_shrugs_off_a_dead_pixel():
    y = torch.full((1, 3, 40, 40), 0.6)
    y[..., 20, 20] = 0
    dark, ellipsoid = (cues.veil(y, torch.ones(()), prior, (0.15,)) for prior in cues.PRIORS)
    assert dark.min() == 0
    assert ellipsoid.min() > 0.54


def test_sky_is_neither_blown_nor_darkened(clean):
    y = day_haze(clean)
    y[..., :60, :] = torch.linspace(0.65, 0.9, 60)[:, None]
    sky = tr.Dehaze()(y)[..., :55, :]
    assert sky.max() < 0.97
    assert sky.min() > tr.Dehaze(sky=0)(y)[..., :55, :].min() + 0.1


def test_gradients_of_dehaze_match_finite_differences():
    y = day_haze(0.2 + 0.6 * rand(1, 3, 9, 10)).requires_grad_()
    strength = torch.tensor([0.6], dtype=torch.float64, requires_grad=True)
    layer = tr.Dehaze()
    assert torch.autograd.gradcheck(
        lambda a, b: layer(a, strength=b), (y, strength), fast_mode=True
    )


def test_faint_texture_comes_from_whichever_picture_has_it():
    texture = 0.03 * (rand(1, 1, 48, 48).float() - 0.5)
    flat = torch.zeros_like(texture)
    nir, rgb = 0.4 + torch.cat([texture, flat], 3), 0.6 + torch.cat([flat, texture], 3)

    def shares(layer):
        x = layer(rgb.expand(1, 3, -1, -1), nir, transmission=1.0, airlight=1.0)
        return [
            (half * texture).sum() / texture.square().sum() for half in (x - 0.6)[:, :1].chunk(2, 3)
        ]

    assert min(shares(tr.NIRDehaze(gamma=1))) > 0.8
    far, near = shares(tr.NIRDehaze(gamma=1, selective=False))
    assert far > 0.8 > 0.2 > near


def test_the_tone_step_uses_cie_lightness(clean):
    from skimage.color import rgb2lab

    x = clean[0].clamp(min=0.01)
    lightness = torch.from_numpy(rgb2lab(x.numpy(), channel_axis=0)[0]) / 100
    expected = lightness * x + (1 - lightness) * x**0.7
    assert_close(brighten_shadows(x[None], 0.7)[0], expected, atol=1e-3, rtol=0)


def test_night_beats_day_on_coloured_glows(clean):
    y, truth = night_haze(clean, seeded())
    result = tr.NightDehaze().estimate(y)
    assert ssim(result.image, truth) > ssim(tr.Dehaze()(y), truth)
    assert result.airlight.shape == result.glow.shape == y.shape
    assert ((result.glow >= 0) & (result.glow <= y)).all()
    assert result.image[truth == 1].mean() > 0.9


def test_underwater_colours_come_back(clean):
    y = underwater(clean)
    result = tr.UnderwaterDehaze().estimate(y)
    assert psnr(result.image, clean) > psnr(y, clean) + 4
    assert psnr(tr.UnderwaterDehaze(balance=False)(y), clean) > psnr(y, clean)
    assert (result.transmission[:, :1] <= result.transmission[:, 1:]).all()


def test_a_dead_red_channel_is_not_stretched_into_noise(clean):
    y = underwater(clean)
    y[:, 0] = 0.02 * rand(96, 128)
    red, green, _ = tr.UnderwaterDehaze()(y)[0]
    assert torch.corrcoef(torch.stack([red, green]).flatten(1))[0, 1] > 0.95


def test_the_quad_tree_finds_open_water(clean):
    y, colour = underwater(clean), torch.tensor([0.1, 0.6, 0.7])[:, None, None]
    y[..., 48:, :40] = colour
    assert_close(water.background_light(y)[0], colour)


def test_superpixel_moments():
    values, labels = rand(1, 2, 6, 6), (4 * rand(1, 1, 6, 6, seed=1)).long()
    mean, spread = water.moments(values, labels)
    for label in range(4):
        inside = labels[0, 0] == label
        members = values[0][:, inside]
        assert_close(mean[0][:, inside][:, 0], members.mean(1))
        assert_close(spread[0][:, inside][:, 0], members.std(1, correction=0))


@pytest.mark.parametrize("kind", SINGLE)
def test_tiles_agree_with_the_whole(kind):
    y = day_haze(photo(60, 420))
    assert_close(tr.Tiled(kind(), 128, 16)(y), kind()(y))


def test_errors_name_the_cause(clean):
    grey = clean[:, :1]
    for call, words in (
        (lambda: tr.UnderwaterDehaze()(grey), "colour"),
        (lambda: tr.NIRDehaze()(grey, grey), "colour"),
        (lambda: tr.NIRDehaze()(clean, grey[..., 1:]), "same size"),
        (lambda: tr.Dehaze()(clean, airlight=(1, 1)), "airlight must be"),
        (lambda: tr.Dehaze()(clean, airlight=(220, 220, 230)), "airlight must lie"),
        (lambda: tr.Dehaze()(clean, transmission=grey[..., 1:]), "transmission must be"),
        (lambda: tr.Dehaze()(clean, transmission=2.0), "transmission must lie"),
        (lambda: tr.Dehaze(-1.0), "strength"),
        (lambda: tr.Dehaze(windows=()), "windows"),
    ):
        with pytest.raises(ValueError, match=words):
            call()
