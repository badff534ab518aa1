import numpy as np
import pytest
import scipy.fft
import torch
from PIL import Image
from torch.testing import assert_close

import torchrestore as tr
from tests.helpers import photo, rand, randn
from torchrestore.operators import jpeg
from torchrestore.operators.jpeg_traces import estimate_tables, find_grid


def pillow(image):
    return Image.fromarray((255 * image).round().byte().permute(1, 2, 0).numpy())


@pytest.mark.parametrize("quality", [1, 9, 33, 50, 77, 100])
def test_tables_and_compression_are_libjpegs(quality, tmp_path):
    image = photo(27, 38)[0]
    pillow(image).save(tmp_path / "a.jpg", quality=quality)
    picture = tr.io.read_picture(tmp_path / "a.jpg")
    assert torch.equal(jpeg.as_tables(quality)[0], picture.jpeg_tables)
    assert_close(jpeg.compress(image, quality), picture.image)
    assert_close(jpeg.compress(image, picture.jpeg_tables), picture.image)


def test_subsampling_blurs_chroma_along_its_own_axis():
    stripes = torch.full((3, 16, 16), 0.5)
    stripes[2, ::2] = 0.9
    errors = [(jpeg.compress(stripes, 100, s) - stripes).abs().max() for s in ((1, 2), (2, 1))]
    assert errors[0] < 0.02 < 0.1 < errors[1]


def test_colours_are_pillows():
    image = (255 * photo(9, 11)[0]).round() / 255
    expected = torch.from_numpy(np.array(pillow(image).convert("YCbCr"))).permute(2, 0, 1)
    planes = jpeg.to_ycbcr(image)
    assert (255 * planes + torch.tensor([0, 128, 128])[:, None, None] - expected).abs().max() < 1.1
    assert_close(jpeg.to_rgb(planes), image)


def test_block_transform_is_scipys():
    x = rand(2, 16, 24)
    expected = scipy.fft.dctn(x[1, 8:, 16:].numpy(), norm="ortho")
    assert_close(jpeg.block_dct(x)[1, 1, 2], torch.from_numpy(expected))
    assert_close(jpeg.block_idct(jpeg.block_dct(x)), x)
    limited = jpeg.within_steps(randn(16, 24), torch.tensor(0.3).double())
    assert jpeg.block_dct(limited).abs().max() == pytest.approx(0.3)


@pytest.mark.parametrize("quality", [10, 50, 95])
@pytest.mark.parametrize("channels", [1, 3])
def test_grid_and_tables_survive_cropping_and_turning(quality, channels):
    y = jpeg.compress(photo(131, 150, channels=channels), quality)
    tables = jpeg.as_tables(quality)
    for view, grid, expected in (
        (y, [0, 0], tables),
        (y[..., 3:, 7:], [5, 1], tables),
        (y.rot90(1, (2, 3)), [150 % 8, 0], tables.mT),
    ):
        assert find_grid(view).tolist() == [grid]
        assert torch.equal(estimate_tables(view), expected)


def test_a_cameras_own_table_is_recovered():
    table = 4.0 + 2 * torch.arange(8)[:, None] + 5 * torch.arange(8)
    found = estimate_tables(jpeg.compress(photo(160, 160), table))
    assert torch.equal(found[0, 0, :4, :4].flatten()[1:], table[:4, :4].flatten()[1:])


@pytest.mark.parametrize("name", ["astronaut", "brick", "page"])
def test_an_uncompressed_picture_shows_neither(name):
    y = (255 * photo(120, 140, name)).round() / 255
    assert find_grid(y).tolist() == [[0, 0]]
    assert estimate_tables(y).max() == 1


def test_each_image_is_padded_to_its_own_grid():
    def block_corners(x):
        corners = torch.zeros_like(x)
        corners[..., ::8, ::8] = 1
        return corners

    marks = jpeg.on_grid(block_corners, torch.tensor([[0, 5], [3, 1]]), torch.zeros(2, 1, 7, 8))
    assert marks.nonzero().tolist() == [[0, 0, 0, 5], [1, 0, 3, 1]]


@pytest.mark.parametrize("bad", [0, 101, float("nan"), torch.ones(4, 8, 8), torch.zeros(8, 8), [1]])
def test_bad_qualities_are_named(bad):
    with pytest.raises(ValueError, match="quality"):
        jpeg.as_tables(bad)
