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
    close(result, tr.Deconvolve()(y, kernel))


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
        ("deblur", "at least 62x62"),
    ],
)
def test_mistakes_get_one_clear_line(line, words, capsys, tmp_path):
    save("in.png", photo(16, 16))
    save("small.png", photo(8, 8))
    assert main([*line.split(), "in.png", "-o", "out.png"]) != 0
    assert words in capsys.readouterr().err
    assert not (tmp_path / "out.png").exists()
