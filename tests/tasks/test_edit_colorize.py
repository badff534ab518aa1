import pytest
import torch
from torch.testing import assert_close

import torchrestore as tr
from tests.helpers import photo, rand, randn
from tests.tasks.test_smooth_wls import grey_of


def two_halves(side=32):
    gray = torch.full((1, side, side), 0.35)
    gray[..., side // 2 :] = 0.65
    scribbles = gray.repeat(3, 1, 1)
    scribbles[:, 4:8, 2:6] = torch.tensor([0.6, 0.25, 0.2])[:, None, None]
    scribbles[:, -8:-4, -6:-2] = torch.tensor([0.5, 0.7, 0.9])[:, None, None]
    return gray, scribbles, (scribbles != gray).any(0)


@pytest.mark.parametrize("subsample", [1, 2])
def test_colour_fills_a_region_and_stops_at_its_edge(subsample):
    gray, scribbles, mask = two_halves()
    result = tr.Colorize(subsample=subsample)(gray, scribbles, mask)
    assert_close(grey_of(result), gray[0])
    for filled, (row, column) in ((result[:, -1, 14], (5, 3)), (result[:, 0, 17], (-5, -3))):
        assert_close(filled.diff(), scribbles[:, row, column].diff(), atol=0.01, rtol=0)


def test_without_scribbles_the_image_stays_grey():
    gray, scribbles, mask = two_halves()
    assert_close(tr.Colorize()(gray, scribbles, mask & False), gray.expand(3, -1, -1))
    with pytest.raises(ValueError, match="same size"):
        tr.Colorize()(gray, scribbles[:, 1:], mask)


def test_edges_help_to_colour_a_photograph():
    truth = photo(128, 128, "coffee")
    call = grey_of(truth)[:, None], truth, rand(128, 128) < 0.02
    ours, blind = (tr.metrics.psnr(tr.Colorize(contrast=c)(*call), truth) for c in (0.004, 1e3))
    assert ours > blind + 1


def test_gradcheck():
    inputs = [
        (0.5 + 0.1 * randn(1, c, 6, 7, seed=i)).requires_grad_() for i, c in enumerate([1, 3, 1])
    ]
    assert torch.autograd.gradcheck(tr.Colorize(1.0), inputs, fast_mode=True)
