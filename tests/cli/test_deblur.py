import pytest
import torch

import torchrestore as tr
from tests.cli.helpers import close, result_of, save
from tests.helpers import photo, seeded
from torchrestore.cli import main
from torchrestore.operators import Blur, shake_kernel


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_deblur_saves_the_kernel_that_it_used():
    y = save("in.png", Blur(shake_kernel(9, seeded(3)))(0.9 * photo(110, 110)))
    result = result_of("deblur in.png --kernel-size 11 --save-kernel k.txt")
    kernel = tr.io.read_kernel("k.txt")
    assert kernel.max() < 0.5
    close(result, tr.BlindDeconvolve()(y, kernel=kernel))


@pytest.mark.parametrize(("option", "shape"), [("", (5, 5)), ("--rotation all", (5, 25))])
def test_deblur_says_when_it_finds_no_blur(option, shape, capsys):
    y = save("in.png", photo(40, 40))
    assert torch.equal(result_of(f"deblur in.png --kernel-size 5 --save-kernel {option}"), y)
    assert "found no blur" in capsys.readouterr().err
    assert tr.io.read_kernel("out.kernel.png").shape == shape


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("deblur --kernel in.png --rotation all", "drop --kernel"),
        ("deblur --kernel-size 8", "odd"),
        ("deblur --focal 50", "needs --rotation"),
        ("deblur --kernel-size 31", "at least 62x62"),
        ("deblur --kernel-size auto --rotation all", "needs a number"),
    ],
)
def test_mistakes_get_one_clear_line(line, words, capsys, tmp_path):
    save("in.png", photo(16, 16))
    save("small.png", photo(8, 8))
    assert main([*line.split(), "in.png", "-o", "out.png"]) != 0
    assert words in capsys.readouterr().err
    assert not (tmp_path / "out.png").exists()


def test_the_size_is_found_by_default_and_a_failure_is_told_from_sharpness(capsys, monkeypatch):
    y = save("in.png", Blur(shake_kernel(13, seeded(3)))(0.9 * photo(140, 140, channels=1)))
    close(result_of("deblur in.png"), tr.BlindDeconvolve("auto")(y))
    assert capsys.readouterr().err == ""
    monkeypatch.setattr("torchrestore.tasks.deblur.kernel_search.imprint", lambda *_: 0.0)
    assert torch.equal(result_of("deblur in.png --overwrite"), y)
    said = capsys.readouterr().err
    assert "failed" in said and "found no blur" not in said


@pytest.mark.parametrize(
    "line",
    ["deblur --kernel k.txt", "restore --model deconvolve --kernel k.txt", "denoise", "dehaze"],
)
def test_what_lies_under_transparency_has_no_effect_and_is_kept(line):
    kernel = shake_kernel(9, seeded(3))
    tr.io.write_kernel("k.txt", kernel)
    y = save("in.png", Blur(kernel)(0.9 * photo(72, 72)))
    alpha, results = torch.ones_like(y[:1]), []
    alpha[..., :20] = 0
    for picture in (y, y * alpha):
        tr.io.write_image("in.png", picture, alpha=alpha)
        results.append(result_of(f"{line} in.png --overwrite"))
        assert torch.equal(results[-1][..., :20], picture[..., :20])
    assert torch.equal(results[0][..., 20:], results[1][..., 20:])
