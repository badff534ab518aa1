import csv

import pytest

import torchrestore as tr
from tests.helpers import noisy, photo
from torchrestore import io
from torchrestore.cli import main
from torchrestore.cli.evaluate import _write_csv


@pytest.fixture
def folders(tmp_path):
    for name, scene in (("=1+1", "astronaut"), ("b", "coffee")):
        io.write_image(tmp_path / "clean" / f"{name}.png", photo(48, 48, scene))
        io.write_image(tmp_path / "noisy" / f"{name}.bmp", noisy(photo(48, 48, scene), 0.1))
    return ["evaluate", "--inputs", str(tmp_path / "noisy"), "--targets", str(tmp_path / "clean")]


def test_scores_are_those_of_the_layer_and_names_stay_text(folders, tmp_path):
    options = ["--layer", "TVDenoise", "--set", "weight=5e-2", "--set", "isotropic=False"]
    assert main([*folders, *options, "--csv", str(tmp_path / "scores.csv")]) == 0
    first, second = csv.DictReader((tmp_path / "scores.csv").read_text().splitlines())
    y, truth = (io.read_image(tmp_path / name) for name in ("noisy/b.bmp", "clean/b.png"))
    expected = tr.metrics.psnr(tr.TVDenoise(0.05, isotropic=False)(y), truth).item()
    assert float(second["PSNR"]) == pytest.approx(expected, abs=1e-3)
    assert first["file"] == "'=1+1.bmp"


@pytest.mark.parametrize("name", ["a;=1+1", "a; @b;-c", 'a;"=1', "a\t+1", "a\n=1", "a,=1", " =1"])
def test_names_stay_text_whatever_splits_the_cells(tmp_path, name):
    _write_csv(tmp_path / "a.csv", {name: [1, 2, 3, 4]})
    lines = (tmp_path / "a.csv").read_text().splitlines()
    for delimiter in ",;\t":
        cells = [cell for row in csv.reader(lines, delimiter=delimiter) for cell in row]
        assert not any(cell.lstrip().startswith(tuple("=+-@")) for cell in cells)


def test_a_bad_pair_does_not_stop_the_others(folders, tmp_path, capsys):
    io.write_image(tmp_path / "clean" / "b.png", photo(20, 48))
    assert main([*folders, "--model", "denoise", "--quiet"]) == 1
    output = capsys.readouterr()
    assert "b.bmp: it is 48x48, but its target is 48x20" in output.err
    before, after = map(float, output.out.splitlines()[-1].split()[1:3])
    assert after > before + 2


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--layer Nothing", "no such layer"),
        ("--layer TVDenoise --set speed=2", "speed"),
        ("--layer Deconvolve", "needs --kernel"),
        ("--model missing", "denoise"),
        ("", "either"),
    ],
)
def test_bad_options(folders, capsys, options, cause):
    assert main([*folders, *options.split()]) == 1
    assert cause in capsys.readouterr().err
