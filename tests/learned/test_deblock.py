import pytest
import torch
from torch.testing import assert_close

import torchrestore as tr
from tests.helpers import photo
from torchrestore.metrics import psnr
from torchrestore.operators import jpeg

TRUTH = photo(250, 370, "motorcycle")[..., 60:156, 100:228]


@pytest.fixture(scope="module")
def model():
    return tr.pretrained("deblock").requires_grad_(False)


@pytest.mark.parametrize("grey", [False, True])
@pytest.mark.parametrize(("quality", "gain"), [(10, 0.8), (50, 0.6), (90, 0.0)])
def test_it_gains_at_every_quality(model, quality, gain, grey):
    truth = jpeg.luma(TRUTH) if grey else TRUTH
    y = jpeg.compress(truth, quality)
    assert psnr(model(y), truth) > psnr(y, truth) + gain


def test_it_finds_each_images_grid(model):
    y = jpeg.compress(TRUTH, 15)
    crops = torch.cat([y[..., 3:83, 5:117], y[..., 6:86, :112]])
    found = model(crops)
    assert_close(found, model(crops, grid=torch.tensor([[5, 3], [2, 0]])))
    truths = torch.cat([TRUTH[..., 3:83, 5:117], TRUTH[..., 6:86, :112]])
    assert (psnr(found, truths) > psnr(model(crops, grid=(0, 0)), truths)).all()


def test_no_coefficient_leaves_its_quantisation_cell(model):
    y = jpeg.compress(0.2 + 0.6 * jpeg.luma(TRUTH), 10)
    moved = 255 * jpeg.block_dct(model(y, quality=95) - y).abs() / jpeg.as_tables(95)[0, 0]
    assert moved.max() == pytest.approx(0.3, abs=0.01)
