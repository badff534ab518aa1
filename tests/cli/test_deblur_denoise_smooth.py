import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchrestore as tr
from tests.helpers import noisy, photo, seeded
from torchrestore.cli import main
from torchrestore.operators import Blur, shake_kernel


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def save(name, image):
    tr.io.write_image(name, image[0])
    return tr.io.read_image(name)


def run(line):
    assert main([*line.split(), "-o", "out.png"]) == 0
    return tr.io.read_image("out.png")


def close(written, expected):
    assert_close(written, expected.clamp(0, 1), atol=0.6 / 255, rtol=0)


@pytest.mark.parametrize(
    ("line", "layer"),
    [
        ("denoise --method wnnm --sigma 0.1", lambda: tr.WNNMDenoise(0.1)),
        ("denoise --method cauchy", tr.CauchyDenoise),
        ("smooth --method fusion --weight 0.05", lambda: tr.L0Smooth(0.05, method="fusion")),
        ("smooth --fraction 0.3", lambda: tr.L0Project(0.3)),
    ],
)
def test_a_command_equals_its_layer(line, layer):
    y = save("in.png", noisy(photo(16, 18), 0.1))
    close(run(f"{line} in.png"), layer()(y))


def test_deblur_saves_the_kernel_that_it_used():
    y = save("in.png", Blur(shake_kernel(9, seeded(3)))(0.9 * photo(110, 110)))
    result = run("deblur in.png --kernel-size 11 --save-kernel k.txt")
    kernel = tr.io.read_kernel("k.txt")
    assert kernel.max() < 0.5
    close(result, tr.Deconvolve()(y, kernel))


@pytest.mark.parametrize(("option", "shape"), [("", (5, 5)), ("--rotation all", (5, 25))])
def test_deblur_says_when_it_finds_no_blur(option, shape, capsys):
    y = save("in.png", photo(40, 40))
    assert torch.equal(run(f"deblur in.png --kernel-size 5 --save-kernel {option}"), y)
    assert "found no blur" in capsys.readouterr().err
    assert tr.io.read_kernel("out.kernel.png").shape == shape


def test_guided_takes_several_guides_and_saves_the_mask():
    y = save("in.png", noisy(photo(24, 24), 0.1))
    guide = torch.cat([save(f"{i}.png", photo(24, 24)[:, i : i + 1]) for i in (0, 2)])
    expected = tr.GuidedDenoise().estimate(y, guide)
    close(run("guided in.png --guide 0.png --guide 2.png --save-mask"), expected.image)
    close(tr.io.read_image("out.mask.png"), expected.mask)


def test_guided_changes_only_the_named_band():
    y = save("in.png", noisy(photo(24, 24), 0.1))
    close(run("guided in.png --band blue"), torch.cat([y[:2], tr.GuidedDenoise()(y[2:], y[:2])]))


def test_reflectance_writes_the_spectra():
    bands = torch.cat([save("rgb.png", photo(70, 9)), save("ir.png", photo(70, 9, "cat", 1))])
    basis = torch.cos(torch.arange(4.0)[:, None] * torch.linspace(0, 3, 8))
    responses = torch.eye(4).repeat_interleave(2, 1) / 2
    np.savetxt("basis.csv", basis, delimiter=",")
    np.save("camera.npy", responses)
    run("reflectance rgb.png ir.png --basis basis.csv --responses camera.npy")
    spectra = torch.from_numpy(np.load("out.spectra.npy")).movedim(-1, 0)
    assert_close(spectra, tr.SpectralReflectance(basis, responses)(bands))


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("deblur --kernel in.png --rotation all", "drop --kernel"),
        ("deblur --kernel-size 8", "odd"),
        ("deblur --focal 50", "needs --rotation"),
        ("deblur", "at least 62x62"),
        ("denoise --method wnnm --weight 0.1", "takes --sigma"),
        ("denoise --method wnnm --sigma 25", "divide by 255"),
        ("smooth --fraction 0.1 --method potts", "drop --method"),
        ("guided --guide small.png", "small.png is 8x8"),
        ("reflectance --basis in.png --responses in.png", "in.png"),
    ],
)
def test_mistakes_get_one_clear_line(line, words, capsys, tmp_path):
    save("in.png", photo(16, 16))
    save("small.png", photo(8, 8))
    assert main([*line.split(), "in.png", "-o", "out.png"]) != 0
    assert words in capsys.readouterr().err
    assert not (tmp_path / "out.png").exists()
