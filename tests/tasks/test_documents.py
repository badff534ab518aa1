import itertools

import numpy as np
import pytest
import torch
from kornia.geometry import rotate

import torchrestore as tr
from tests.helpers import noisy
from torchrestore._kernels.labeling import ordered_labels
from torchrestore._kernels.seams import cheapest_seam
from torchrestore.tasks.documents import enhance
from torchrestore.tasks.documents.medial import spline_smooth
from torchrestore.tasks.documents.synthetic import contrast, stained_page, writing


@pytest.mark.parametrize("count", [4, 15])
def test_cleaning_removes_stains_and_keeps_ink_and_grain(count):
    page = stained_page(192, count, seed=5)
    rgb = tr.bands_to_rgb(page.bands, page.wavelengths)
    x, mask, band = tr.DocumentClean().estimate(None, *page[:3])
    stain, ink = (page.stain > 0.3) & (page.ink < 0.02), (page.ink > 0.7) & (page.stain < 0.02)
    assert abs(contrast(x, page, stain)) < 0.2 * contrast(rgb, page, stain)
    assert contrast(x, page, ink) > 0.9 * contrast(rgb, page, ink)
    assert mask[page.ink > 0.7].all()
    assert page.wavelengths[band] > 1000
    grain = torch.stack([image.mean(0)[~mask[0]] for image in (x, page.clean)])
    assert grain.corrcoef()[0, 1] > 0.5
    assert (grain[0] - grain[1]).abs().mean() < 0.02


def test_a_dark_band_is_not_taken_for_a_calm_one_and_a_mask_replaces_the_mark():
    page = stained_page(64)
    bands = page.bands.clone()
    bands[8] *= 0.02
    found = tr.DocumentClean().estimate(None, bands, page.wavelengths, mask=page.ink > 0)
    assert found.band > 11
    assert torch.equal(found.mask, page.ink > 0)


def test_bad_documents_are_named():
    bands, wavelengths, mark, *_ = stained_page(64, 4)
    for arguments, message in (
        ((wavelengths[1:], mark), "4 bands, but 3 wavelengths"),
        (((400, 500, 600, 700), mark), "infrared band"),
        (((800, 850, 900, 950), mark), "colour picture must be given"),
        (((0.4, 0.6, 0.8, 1.0), mark), "nanometres"),
        ((wavelengths, 0 * mark), "mark is empty"),
        ((wavelengths,), "mark is needed"),
    ):
        with pytest.raises(ValueError, match=message):
            tr.DocumentClean()(None, bands, *arguments)


@pytest.mark.parametrize(("wavelength", "channel"), [(450, 2), (530, 1), (620, 0)])
def test_a_narrow_band_has_its_spectral_colour_in_any_order(wavelength, channel):
    wavelengths = torch.arange(900, 390, -10)
    bands = (wavelengths == wavelength).float()[:, None, None]
    assert tr.bands_to_rgb(bands, wavelengths).argmax() == channel


@pytest.mark.parametrize("budget", [2**25, 4000], ids=["pixels", "cells"])
def test_each_hidden_line_comes_from_the_band_that_shows_it(budget, monkeypatch):
    monkeypatch.setattr(enhance, "_MAX_COSTS", budget)
    rgb, bands = torch.full((3, 41, 90), 0.6), torch.full((4, 41, 90), 0.7)
    rgb[..., 80:82] = 0.2
    bands[0, :, 15:18], bands[2, :, 15:18], bands[2, :, 50:53] = 0.4, 0.6, 0.45
    bands = noisy(bands, 0.003)
    x, mask, band = tr.DocumentEnhance().estimate(rgb, bands, (1000, 500, 800, 900))
    assert (band[..., 14:18] == 0).all()
    assert (band[..., 49:53] == 2).all()
    assert (band[~mask] == -1).all()
    assert not mask[..., 65:].any()
    depths = x[0, :, 35].mean() - x[0, :, [16, 51, 80]].mean(0)
    assert depths.tolist() == pytest.approx([0.3, 0.25, 0.4], abs=0.03)


@pytest.mark.parametrize("shape", [(3, 3), (1, 7), (4, 2)])
def test_the_labelling_is_the_brute_force_minimum(shape):
    steps, places = np.float32([0.1, 0.25]), np.array([0, 0.1, 0.35])
    every = np.array(list(itertools.product(range(3), repeat=shape[0] * shape[1])))
    rows, columns = np.indices(shape)
    for seed in range(5):
        cost = np.random.default_rng(seed).random((*shape, 3), np.float32)
        labels = np.concatenate([every.reshape(-1, *shape), ordered_labels(cost, steps, 20)[None]])
        jumps = sum(np.abs(np.diff(places[labels], axis=axis)).sum((1, 2)) for axis in (1, 2))
        energy = cost[rows, columns, labels].sum((1, 2)) + jumps
        assert energy[-1] == pytest.approx(energy.min())


def test_the_seam_is_the_brute_force_minimum():
    top, bottom = np.array([0, 1, 1, 2, 1, 0]), np.array([3, 3, 4, 5, 5, 4])
    paths = np.array(list(itertools.product(*map(range, top, bottom + 1))))
    paths = paths[np.abs(np.diff(paths)).max(1) <= 1]
    for seed in range(5):
        energy = np.random.default_rng(seed).random((6, 6), np.float32)
        best = paths[energy[np.arange(6), paths].sum(1).argmin()]
        assert (cheapest_seam(energy, top, bottom, 0.0) == best).all()


def test_the_smoothing_is_scipys_cubic_spline():
    from scipy.interpolate import make_smoothing_spline

    at, values = np.arange(300.0), np.random.default_rng(0).random(300)
    expected = make_smoothing_spline(at, values, lam=(20 / (2 * np.pi)) ** 4)(at)
    assert np.abs(spline_smooth(values[None], 20)[0] - expected)[40:-40].max() < 1e-3


@pytest.mark.parametrize(("spacing", "angle"), [(14, 0.0), (30, 4.0), (30, -6.0), (70, 2.0)])
def test_every_line_gets_a_label_of_its_own(spacing, angle):
    ink = torch.nn.functional.pad(writing(300, spacing, seed=1), (30,) * 4)
    truth = (torch.arange(360)[:, None] - 30 + 3 * spacing // 4 - spacing // 20) // spacing
    turned = rotate(
        torch.stack([ink, truth.expand_as(ink).float()]), torch.tensor(angle), mode="nearest"
    )
    ink, truth = turned[0], turned[1].long()
    found = tr.TextLines().estimate(noisy(0.9 - 0.6 * ink, 0.01))
    written = ink > 0.5
    assert len(found.medial_seams) == len(range(spacing, 300 - spacing // 4, spacing))
    assert (found.image[written] == truth[written]).float().mean() > 0.98
    assert (found.separating_seams[:-1] <= found.medial_seams).all()
    assert (found.medial_seams <= found.separating_seams[1:]).all()


@pytest.mark.parametrize(
    "kind", ["white", "grainy", "very grainy", "shaded", "framed", "ruled", "bound"]
)
def test_a_blank_page_has_no_lines(kind):
    page = torch.full((1, 300, 240), 0.8)
    page *= torch.linspace(0.5, 1, 240) if kind == "shaded" else 1
    if kind == "framed":
        page = torch.nn.functional.pad(page, (20,) * 4, value=0.1)
    if kind == "bound":
        page[:, :, :22] = 0.2 + 0.6 * (noisy(page, 0.1)[:, :, :22] > 0.8)
    if kind == "ruled":
        page[:, ::25] = 0.4
    found = tr.TextLines().estimate(noisy(page, {"white": 0, "very grainy": 0.06}.get(kind, 0.015)))
    assert not found.image.any()
    assert len(found.medial_seams) == len(found.separating_seams) == 0


def test_one_line_and_a_batch_of_unequal_pages():
    full = writing(200, 30, seed=2)
    single = full * ((torch.arange(200) // 30 == 2) | (torch.arange(200) // 8 == 11))[:, None]
    single[:, :68] = 0
    found = tr.TextLines().estimate(1 - torch.stack([full, single, 0 * full]))
    assert found.image.flatten(1).amax(1).tolist() == [6, 1, 0]
    assert (found.medial_seams[..., 0] >= 0).sum(1).tolist() == [6, 1, 0]
