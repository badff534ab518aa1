from pathlib import Path

import pytest

import torchrestore as tr
from tests.cli.helpers import holds, run
from tests.helpers import photo
from torchrestore.io import read_image, write_image
from torchrestore.tasks.dehaze.synthetic import day_haze


@pytest.fixture
def y(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    clean = photo(40, 56)[0]
    write_image("in.png", day_haze(clean))
    write_image("grey.png", clean[:1])
    write_image("small.png", clean[:, :20])
    return read_image("in.png")


@pytest.mark.parametrize(
    ("line", "layer"),
    [
        ("dehaze --strength 0.5 --prior ellipsoid", tr.Dehaze(0.5, prior="ellipsoid")),
        ("dehaze --night --tile 32", tr.NightDehaze()),
        ("dehaze --underwater", tr.UnderwaterDehaze()),
        ("dehaze --underwater --no-balance --max-depth 3", tr.UnderwaterDehaze(3, balance=False)),
        ("dehaze --nir grey.png", lambda y: tr.NIRDehaze()(y, read_image("grey.png"))),
        ("dehaze --veil ellipsoid --method source", tr.Dehaze(prior="ellipsoid", method="source")),
        ("dehaze --underwater --method source", tr.UnderwaterDehaze(balance=False)),
    ],
)
def test_commands_write_what_the_layers_return(y, line, layer):
    assert run(f"{line} in.png") == 0
    assert holds("out.png", layer(y))


def test_maps(y):
    assert run("dehaze --night --maps in.png") == 0
    result = tr.NightDehaze().estimate(y)
    assert holds("out.glow.png", result.glow)
    assert holds("out.transmission.png", result.transmission)


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("dehaze --underwater grey.png", "colour"),
        ("dehaze --nir small.png in.png", "same size"),
        ("dehaze --max-depth 2 in.png", "does not apply"),
    ],
)
def test_bad_input_gets_one_line_and_no_output(y, capsys, line, words):
    assert run(line) != 0
    assert words in capsys.readouterr().err
    assert not Path("out.png").exists()
