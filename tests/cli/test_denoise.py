import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchrestore as tr
from tests.cli.helpers import close, result_of, save
from tests.helpers import noisy, photo
from torchrestore.cli import main


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    ("line", "layer"),
    [
        ("denoise --method wnnm --sigma 0.1", lambda: tr.WNNMDenoise(0.1)),
        ("denoise --method cauchy", tr.CauchyDenoise),
        ("denoise", tr.Denoise),
        ("denoise --strength 0.5", lambda: tr.Denoise(0.5)),
        ("denoise --weight 0.05", lambda: tr.TVDenoise(0.05)),
        ("denoise --method tv", tr.TVDenoise),
    ],
)
def test_a_command_equals_its_layer(line, layer):
    y = save("in.png", noisy(photo(16, 18), 0.1))
    close(result_of(f"{line} in.png"), layer()(y))


def test_guided_takes_several_guides_and_saves_the_mask():
    y = save("in.png", noisy(photo(24, 24), 0.1))
    guide = torch.cat([save(f"{i}.png", photo(24, 24)[:, i : i + 1]) for i in (0, 2)])
    expected = tr.GuidedDenoise().estimate(y, guide)
    close(result_of("guided in.png --guide 0.png --guide 2.png --save-mask"), expected.image)
    close(tr.io.read_image("out.mask.png"), expected.mask)


def test_guided_changes_only_the_named_band():
    y = save("in.png", noisy(photo(24, 24), 0.1))
    close(
        result_of("guided in.png --band blue"), torch.cat([y[:2], tr.GuidedDenoise()(y[2:], y[:2])])
    )


def test_reflectance_writes_the_spectra():
    bands = torch.cat([save("rgb.png", photo(70, 9)), save("ir.png", photo(70, 9, "cat", 1))])
    basis = torch.cos(torch.arange(4.0)[:, None] * torch.linspace(0, 3, 8))
    responses = torch.eye(4).repeat_interleave(2, 1) / 2
    np.savetxt("basis.csv", basis, delimiter=",")
    np.save("camera.npy", responses)
    result_of("reflectance rgb.png ir.png --basis basis.csv --responses camera.npy")
    spectra = torch.from_numpy(np.load("out.spectra.npy")).movedim(-1, 0)
    assert_close(spectra, tr.SpectralReflectance(basis, responses)(bands))


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("denoise --method wnnm --weight 0.1", "takes --sigma"),
        ("denoise --method tv --strength 2", "takes --weight"),
        ("denoise --method wnnm --sigma 25", "divide by 255"),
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
