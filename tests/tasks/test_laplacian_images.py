import pytest
import torch
from torch.testing import assert_close

import torchrestore as tr
from tests.helpers import photo, rand, randn
from torchrestore.cli import main


def grey_of(image):
    return torch.einsum("...chw,c->...hw", image, image.new_tensor([0.299, 0.587, 0.114]))


@pytest.mark.parametrize("guided", [False, True])
def test_wls_minimises_its_objective(guided):
    y = photo(20, 24).double()
    guide = photo(20, 24, "coffee").double() if guided else None
    log = (grey_of(guide if guided else y) + 0.01).log()
    x = tr.WLSSmooth(0.7, 1.4, tol=1e-10)(y, guide).requires_grad_()
    terms = [x.diff(dim=d).square() / (log.diff(dim=d).abs() ** 1.4 + 1e-4) for d in (-1, -2)]
    ((x - y).square().sum() + 0.7 * sum(term.sum() for term in terms)).backward()
    assert x.grad.abs().max() < 1e-6


def test_the_scales_are_wls_results():
    y = photo(30, 34).double()
    parts = tr.DetailEnhance((3, 0, 1), 0.1, limit=None, per_channel=True).estimate(y)
    smooth = [y] + [tr.WLSSmooth(weight)(y) for weight in (0.1, 0.4, 1.6)]
    details = [a - b for a, b in zip(smooth, smooth[1:], strict=False)]
    assert_close(parts.details, torch.stack(details, 1), atol=1e-5, rtol=0)
    assert_close(parts.base, smooth[-1], atol=1e-5, rtol=0)
    assert_close(parts.image, smooth[-1] + 3 * details[0] + details[2], atol=1e-5, rtol=0)


def test_boosting_is_bounded_and_keeps_chroma():
    y = photo(30, 34)
    change = tr.DetailEnhance((3.0,), 1.0, limit=0.02)(y) - y
    assert 0.03 < change.abs().max() < 0.0401
    assert change.std(1).max() < 1e-6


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


@pytest.mark.parametrize(
    ("layer", "channels"),
    [(tr.WLSSmooth(), [3]), (tr.DetailEnhance(), [3]), (tr.Colorize(1.0), [1, 3, 1])],
)
def test_gradcheck(layer, channels):
    inputs = [
        (0.5 + 0.1 * randn(1, c, 6, 7, seed=i)).requires_grad_() for i, c in enumerate(channels)
    ]
    assert torch.autograd.gradcheck(layer, inputs, fast_mode=True)


@pytest.mark.parametrize(
    ("words", "layer"),
    [
        (["wls", "--weight", "0.3"], tr.WLSSmooth(0.3)),
        (["detail", "--gains", "3,1"], tr.DetailEnhance((3, 1))),
    ],
)
def test_smoothing_commands(tmp_path, words, layer):
    source, target = tmp_path / "in.png", tmp_path / "out.png"
    tr.io.write_image(source, photo(30, 40)[0])
    assert main([*words, str(source), "-o", str(target)]) == 0
    expected = layer(tr.io.read_image(source)).clamp(0, 1)
    assert_close(tr.io.read_image(target), expected, atol=0.003, rtol=0)


@pytest.mark.parametrize("kind", ["painted", "transparent", "mask"])
def test_colorize_command(tmp_path, kind):
    gray, scribbles, mask = two_halves()
    source, marked, target = (str(tmp_path / f"{name}.png") for name in ("in", "marked", "out"))
    tr.io.write_image(source, gray)
    like = tr.io.Picture(scribbles, mask[None].float() if kind == "transparent" else None)
    tr.io.write_image(marked, scribbles if kind == "painted" else scribbles * mask, like=like)
    tr.io.write_image(tmp_path / "mask.png", mask[None].float())
    extra = ["--mask", str(tmp_path / "mask.png")] if kind == "mask" else []
    assert main(["colorize", source, "--scribbles", marked, "-o", target, *extra]) == 0
    assert_close(tr.io.read_image(target), tr.Colorize()(gray, scribbles, mask), atol=0.01, rtol=0)


@pytest.mark.parametrize(("side", "message"), [(32, "no strokes"), (20, "is 20x20")])
def test_colorize_command_names_the_fault(tmp_path, capsys, side, message):
    source, marked, target = (tmp_path / f"{name}.png" for name in ("in", "marked", "out"))
    tr.io.write_image(source, two_halves()[0])
    tr.io.write_image(marked, two_halves(side)[0])
    assert main(["colorize", str(source), "--scribbles", str(marked), "-o", str(target)]) == 1
    assert message in capsys.readouterr().err
    assert not target.exists()
