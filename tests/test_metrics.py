import pytest
import torch
from skimage import metrics
from torch.testing import assert_close

import torchrestore as tr
from tests.helpers import noisy, photo
from torchrestore.metrics import psnr

CLEAN = photo(96, 96)


def test_scores_match_scikit_image():
    y = noisy(CLEAN, 0.05).clamp(0, 1)
    pair = CLEAN[0].numpy(), y[0].numpy()
    assert psnr(y, CLEAN).item() == pytest.approx(metrics.peak_signal_noise_ratio(*pair), abs=1e-3)
    options = {"gaussian_weights": True, "use_sample_covariance": False, "channel_axis": 0}
    expected = metrics.structural_similarity(*pair, data_range=1, **options)
    assert tr.metrics.ssim(y, CLEAN).item() == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("score", [tr.metrics.psnr, tr.metrics.ssim])
def test_scores_follow_the_data_range(score):
    y = noisy(CLEAN, 0.1)
    assert_close(score(255 * y, 255 * CLEAN, data_range=255), score(y, CLEAN))
    assert_close(psnr(2 * y - 1, 2 * CLEAN - 1, (-1, 1)), psnr(y, CLEAN))
    with pytest.raises(ValueError, match="data_range"):
        score(y, CLEAN, data_range=0)


@pytest.mark.parametrize(("scale", "offset"), [(255, 0), (2, -1), (1, 1000)])
def test_an_image_in_other_units_is_perfect_against_itself(scale, offset):
    x = scale * CLEAN + offset
    with pytest.warns(UserWarning, match="data_range"):
        scores = psnr(x, x), tr.metrics.ssim(x, x)
    assert scores == (torch.inf, pytest.approx(1, abs=1e-4))


def test_ssim_runs_no_convolution_that_tf32_could_round():
    with torch.profiler.profile() as trace:
        tr.metrics.ssim(noisy(CLEAN, 0.1), CLEAN)
    names = {event.name for event in trace.events()}
    assert "aten::add" in names
    assert not [name for name in names if "conv" in name or name.endswith("mm")]
